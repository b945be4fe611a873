// The duality gap of the user's own objective, from what a sweep has found.
#pragma once

#include <vector>

#include "problem/passes.h"

namespace isample {

struct Certificate {
  double primal, dual, sparsity;
  DualScaling scaling;  // makes the duals feasible
};

// The mean loss, and the mean dual value under each of some scalings, over all ranks' rows.
struct RowSums {
  double loss;
  std::vector<double> dual_losses;
};

// `up` and `down` are the sums of c_i |a_i| over the positive and the negative duals. `plain` takes
// the duals as they are where they are feasible, as the paper does. The two functions give a
// scaling's FeatureSums and a list of scalings' RowSums, on any device.
template <class OverFeatures, class OverRows>
Certificate certify(const Problem& problem, double up, double down, bool plain,
                    const OverFeatures& over_features, const OverRows& over_rows) {
  // An unpenalised bias asks that the duals sum to 0: shrink the heavier side.
  DualScaling balanced{1, 1};
  if (problem.bias) balanced = {up > down ? down / up : 1, down > up ? up / down : 1};
  const FeatureSums sums = over_features(balanced);

  // The conjugate of the penalty: paid in full under l2, or 0 once the correlation is within l1.
  const double l1 = problem.l1, l2 = problem.l2;
  std::vector<DualScaling> scalings;
  if (l2 > 0) scalings.push_back(balanced);
  if (l1 > 0 && !(plain && l2 > 0)) {
    // Keeps the correlation within l1 despite the rounding of the products.
    constexpr double kJustUnderOne = 1 - 0x1p-50;
    const double within = sums.largest > l1 ? kJustUnderOne * l1 / sums.largest : 1;
    scalings.push_back({balanced.positive * within, balanced.negative * within});
  }
  const RowSums rows = over_rows(scalings);

  Certificate best{rows.loss + l2 / 2 * sums.squares + l1 * sums.magnitudes,
                   0,
                   sums.zeros / problem.matrix.n_features,
                   {0, 0}};
  for (size_t k = 0; k < scalings.size(); ++k) {
    const double dual = rows.dual_losses.at(k) - (k == 0 && l2 > 0 ? sums.excess / (2 * l2) : 0);
    if (k > 0 && !(dual > best.dual)) continue;
    best.dual = dual;
    best.scaling = scalings[k];
  }
  return best;
}

// On the CPU, after a sweep that gave `loss` and `correlations` over all ranks.
inline Certificate certify(const Problem& problem, const double* point, const double* duals,
                           const double* correlations, double loss, bool plain, Team& team) {
  const int64_t d = problem.matrix.n_features;
  Certificate found = certify(
      problem, correlations[d], problem.bias ? -correlations[2 * d + 1] : 0, plain,
      [&](DualScaling scaling) {
        FeatureSums sums = feature_sums(problem, point, correlations, scaling, team);
        problem.ranks.agree(sums.squares, sums.magnitudes, sums.zeros, sums.excess, sums.largest);
        return sums;
      },
      [&](const std::vector<DualScaling>& scalings) {
        RowSums sums{loss, {}};
        for (DualScaling each : scalings)
          sums.dual_losses.push_back(dual_loss(problem, duals, each, team));
        problem.ranks.add_up(sums.dual_losses.data(), scalings.size());
        return sums;
      });
  problem.ranks.agree(found.primal, found.dual, found.scaling.positive, found.scaling.negative);
  return found;
}

}  // namespace isample

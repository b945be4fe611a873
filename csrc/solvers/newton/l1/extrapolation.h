// Anderson extrapolation of coordinate descent (Bertrand and Massias, 2021). Once the signs have
// settled, sweeps in one order are a linear recurrence, whose limit a few of them give away.
#pragma once

#include <array>

#include "solvers/newton/l1/subproblem.h"

namespace isample {

class Extrapolation {
 public:
  static constexpr int kSweeps = 5;  // more of them make the equations below too ill-conditioned

  // Call it before the first sweep over the `listed` coordinates, and after each.
  void remember(const std::vector<Coordinate*>& listed) {
    for (const Coordinate* c : listed) weights_.push_back(c->weight);
  }

  // After kSweeps of them: moves towards the estimated limit, as far as is best.
  template <class Model>
  void apply(Subproblem<Model>& problem, const std::vector<Coordinate*>& listed) {
    const int64_t size = listed.size();
    const std::array<double, kSweeps> mix = best_mix(listed);
    std::vector<double> before(size), pulls(size);
    for (int64_t k = 0; k < size; ++k) {
      before[k] = listed[k]->weight;
      pulls[k] = problem.pull(*listed[k]);
    }
    for (int64_t k = 0; k < size; ++k) {
      double move = 0;
      for (int t = 0; t < kSweeps; ++t) move += mix[t] * (weights_[(t + 1) * size + k] - before[k]);
      // The recurrence does not hold beyond a change of sign.
      const double weight = (before[k] + move) * before[k] > 0 ? before[k] + move : 0;
      if (std::isfinite(move) && weight != before[k]) problem.set(*listed[k], weight);
    }
    weights_.clear();
    // No sign has changed, so the objective is a parabola on the way.
    double slope = 0, bend = 0;
    for (int64_t k = 0; k < size; ++k) {
      const double move = listed[k]->weight - before[k];
      slope += move * (pulls[k] - std::copysign(problem.l1, before[k]));
      bend += move * (pulls[k] - problem.pull(*listed[k]));
    }
    if (slope > bend / 2) return;
    const double length = slope > 0 ? slope / bend : 0;
    for (int64_t k = 0; k < size; ++k)
      problem.set(*listed[k], before[k] + length * (listed[k]->weight - before[k]));
  }

 private:
  // The weights, summing to 1, under which the sweeps' moves cancel best.
  std::array<double, kSweeps> best_mix(const std::vector<Coordinate*>& listed) const {
    constexpr double kRounding = 1e-12;
    const int64_t size = listed.size();
    double products[kSweeps][kSweeps] = {};
    for (int64_t k = 0; k < size; ++k) {
      double moves[kSweeps];
      for (int t = 0; t < kSweeps; ++t)
        moves[t] = weights_[(t + 1) * size + k] - weights_[t * size + k];
      for (int t = 0; t < kSweeps; ++t) {
        for (int s = 0; s <= t; ++s) products[t][s] += listed[k]->curvature * moves[t] * moves[s];
      }
    }
    SupportFactor factor;
    factor.reset(kSweeps);
    for (int t = 0; t < kSweeps; ++t)
      factor.append(t, products[t], products[t][t], kRounding * products[t][t]);
    std::array<double, kSweeps> mix;
    mix.fill(1);
    factor.solve(mix.data());
    const double total = std::accumulate(mix.begin(), mix.end(), 0.0);
    for (double& each : mix) each /= total;
    return mix;
  }

  std::vector<double> weights_;  // after each sweep
};

}  // namespace isample

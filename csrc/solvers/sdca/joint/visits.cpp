#include "solvers/sdca/joint/visits.h"

#include "problem/loops.h"
#include "sampling/draws.h"
#include "solvers/sdca/joint/tuning.h"

namespace isample {
namespace {

// As for the logistic loss: the root of the loss's curvature times the penalty's.
std::vector<double> find_row_importance(const Problem& problem, const double* duals,
                                        const Coupling& coupling) {
  const int64_t outputs = problem.outputs;
  std::vector<double> importance(problem.matrix.n_rows), curvatures(outputs);
  for (size_t i = 0; i < importance.size(); ++i) {
    double curvature;
    if (problem.loss.kind == kCrossEntropy) {
      curvature = duals[i * outputs + int64_t(problem.targets[i])];
    } else {
      find_curvatures(problem, duals, i, curvatures.data());
      curvature = std::accumulate(curvatures.begin(), curvatures.end(), 0.0);
    }
    const double q = coupling.curvature(problem.share(i), problem.squared_norms[i]);
    importance[i] = std::sqrt(curvature * q);
  }
  return importance;
}

// 0 if the lists would be too long to save time.
double choose_least_curvature(const Problem& problem, const double* duals, const Visits& visits) {
  constexpr int kOctaves = 64;
  const int64_t outputs = problem.outputs;
  const int64_t rows = smaller(visits.count, larger(kDualsSampled / outputs, kOctaves));
  double sums[kOctaves] = {}, counts[kOctaves] = {};
  std::vector<double> curvatures(outputs);
  const double top = 1 / gamma_of(problem.loss);
  for (int64_t t = 0; t < rows; ++t) {
    find_curvatures(problem, duals, visits.order[t], curvatures.data());
    for (const double curvature : curvatures) {
      const int octave =
          clip(1023.0 - (same_bits<uint64_t>(curvature / top) >> 52), 0, kOctaves - 1);
      sums[octave] += smaller(curvature, top);
      ++counts[octave];
    }
  }
  double allowed = kSkippedCurvature * std::accumulate(sums, sums + kOctaves, 0.0);
  int last = kOctaves - 1;
  while (last > 0 && (allowed -= sums[last]) >= 0) --last;
  const double listed = std::accumulate(counts, counts + last + 1, 0.0);
  const double cost = problem.matrix.sparse ? kCostOfListedSparse : kCostOfListedDense;
  return cost * listed < rows * outputs ? std::ldexp(top, -last) : 0;
}

}  // namespace

void find_curvatures(const Problem& problem, const double* duals, int64_t i, double* out) {
  const int64_t outputs = problem.outputs;
  const double* a = duals + i * outputs;
  if (problem.loss.kind == kCrossEntropy) {
    return vectorised([=](auto) {
      for (int64_t k = 0; k < outputs; ++k) out[k] = fabs(a[k]);
    });
  }
  with_loss(problem.loss, [=, y = problem.targets + i * outputs](auto loss) {
#pragma omp simd
    for (int64_t k = 0; k < outputs; ++k) out[k] = loss.curvature_at_dual(a[k], y[k]);
  });
}

Visits plan_visits(const Problem& problem, const double* duals, const JointEpoch& epoch) {
  const int64_t n = problem.matrix.n_rows;
  if (n == 0) return {};
  const Coupling coupling = coupling_of(problem, epoch.term, problem.ranks.size);
  if (epoch.distribution != Distribution::adaptive)
    return {draw_fixed_order(problem, epoch.distribution, coupling, epoch.seed), n, {}};

  Visits visits{{}, 0, find_row_importance(problem, duals, coupling)};
  std::vector<double>& expected = visits.expected;
  const double mean = epoch.light ? kLightMeanVisits : kFullMeanVisits;
  const double least = epoch.light ? kLightLeastVisits : 1;
  const double total = larger(sum_scores(expected.data(), n), kTiny);
  for (int64_t i = 0; i < n; ++i)
    expected[i] = problem.share(i) > 0 ? larger(expected[i] / total * mean * n, least) : 0;
  visits.count = std::llround(sum_scores(expected.data(), n));
  if (visits.count == 0) return visits;
  visits.order = Buffer<int32_t>(visits.count);
  Random random(epoch.seed);
  draw_systematic(expected.data(), n, visits.order.data(), visits.count, random);
  if (epoch.light) visits.least_curvature = choose_least_curvature(problem, duals, visits);
  return visits;
}

}  // namespace isample

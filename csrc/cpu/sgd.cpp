#include "cpu/sgd.h"

#include "cpu/lazy_weights.h"

namespace isample {
namespace {

template <class Rows>
void run(const Problem problem, const Rows rows, const SgdEpoch job, Span span,
         LazyWeights& weights) {
  const int64_t d = problem.matrix.n_features;
  Lookahead lookahead(problem.matrix, rows, job.order, span.begin, job.count);
  double bias = job.point[d];
  for (int64_t t = span.begin; t < span.end; ++t) {
    const auto row =
        lookahead.row(t, weights.data(), job.gains, problem.targets, problem.squared_norms);
    const int64_t i = job.order[t];
    const double eta = job.sizes.at(job.steps_before + t + 1), length = eta * job.gains[i];
    double score = weights.dot_with(row);
    const double slope = visit_loss(
        problem.loss, [&](auto loss) { return loss.derivative(score + bias, problem.targets[i]); });
    if (!job.prox_l2) {
      weights.multiply(1 - length * problem.l2);
      score *= 1 - length * problem.l2;
    }
    if (slope != 0) {
      weights.add(row, -length * slope, score, problem.squared_norms[i]);
      if (problem.bias) bias -= length * slope;
    }
    weights.finish_step(eta * problem.l1, job.prox_l2 ? 1 / (1 + eta * problem.l2) : 1, job.radius);
    if (job.sums) job.sums[d] += bias;
  }
  job.point[d] = bias;
}

}  // namespace

void run_sgd_epoch(const Problem& problem, const SgdEpoch& job, Team& team) {
  LazyWeights weights(job.point, problem.matrix.n_features, problem.l1 > 0, job.sums);
  in_blocks(problem.matrix, {0, job.count}, team, [&](Span block) {
    with_given_rows(problem.matrix, [&](auto rows) { run(problem, rows, job, block, weights); });
  });
  weights.settle();
}

}  // namespace isample

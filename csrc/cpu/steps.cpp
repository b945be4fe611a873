#include "cpu/steps.h"

#include "cpu/row_ops.h"

namespace isample {
namespace {

// Out of line, to keep the loop for the exact step small.
__attribute__((noinline)) double inexact_step(LossChoice choice, StepRule rule, double a, double z,
                                              double y, double q) {
  return visit_loss(choice, [&](auto loss) { return next_dual(loss, rule, a, z, y, q); });
}

template <bool with_l1, class Rows>
double run(const Problem problem, const Rows rows, const Steps job, const int32_t* order, Span span,
           int64_t count) {
  const int64_t d = problem.matrix.n_features, last = count - 1;
  const Lookahead lookahead(problem.matrix, rows, order, count);
  double bias = job.iterate[d], motion = 0;
  for (int64_t t = span.begin; t < span.end; ++t) {
    lookahead.fetch(t, job.iterate, job.duals, problem.targets, problem.squared_norms);
    const int64_t i = order[t];
    const auto row = rows[i];
    const double share = problem.share(i), a = job.duals[i], y = problem.targets[i];
    const double q = job.ease * job.coupling.stiffness(share, problem.squared_norms[i]);
    const double z = bias + (with_l1 ? shrunk_dot(row, job.iterate, job.coupling.threshold)
                                     : dot(row, job.iterate));
    const double next = visit_loss(problem.loss, [&](auto loss) {
      if (job.visits) {
        job.visits[i] = {float(loss.gap_estimate(a, z, y)), float(loss.urge(a, z, y))};
      }
      return job.rule == StepRule::exact ? loss.dual_step(a, z, y, q)
                                         : inexact_step(problem.loss, job.rule, a, z, y, q);
    });
    if (next == a) continue;
    job.duals[i] = next;
    if (job.lasting_changes) job.lasting_changes[i] += (next - a) * (last - t);
    const double change = share * (next - a);
    add_scaled(row, change * job.coupling.scale, job.iterate);
    bias += change * job.coupling.bias_scale;
    motion += change * (next - a) * q;
  }
  job.iterate[d] = bias;
  return motion;
}

}  // namespace

double take_steps(const Problem& problem, const Steps& job, const int32_t* order, int64_t count,
                  Team& team) {
  double motion = 0;
  in_blocks(problem.matrix, {0, count}, team, [&](Span block) {
    if (job.coupling.threshold > 0) {
      motion += with_rows(problem.matrix, [&](auto rows) {
        return run<true>(problem, rows, job, order, block, count);
      });
    } else {
      motion += with_rows(problem.matrix, [&](auto rows) {
        return run<false>(problem, rows, job, order, block, count);
      });
    }
  });
  return motion;
}

}  // namespace isample

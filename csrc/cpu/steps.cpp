#include "cpu/steps.h"

#include "cpu/row_ops.h"

namespace isample {
namespace {

// The loop for any rule. The rule that adaptive sampling uses gets loops of its own, one per loss.
struct AnyStep {
  LossChoice choice;
  StepRule rule;

  __attribute__((noinline)) double quick_step(double a, double z, double y, double q) const {
    return visit_loss(choice, [&](auto loss) { return next_dual(loss, rule, a, z, y, q); });
  }
  __attribute__((noinline)) double urge(double a, double z, double y) const {
    return visit_loss(choice, [&](auto loss) { return loss.urge(a, z, y); });
  }
};

template <bool with_l1, class Rows, class Loss>
StepSums run(const Problem problem, const Rows rows, const Loss loss, const Steps job,
             int32_t* order, int64_t count, Span span, int64_t& kept_so_far) {
  const int64_t d = problem.matrix.n_features;
  Lookahead lookahead(problem.matrix, rows, order, span.begin, count);
  const double gamma = gamma_of(problem.loss);
  double bias = job.iterate[d];
  int64_t kept = kept_so_far;
  StepSums sums;
  for (int64_t t = span.begin; t < span.end; ++t) {
    const auto row =
        lookahead.row(t, job.iterate, job.duals, problem.targets, problem.squared_norms);
    const int64_t i = order[t];
    const double z = bias + (with_l1 ? shrunk_dot(row, job.iterate, job.coupling.threshold)
                                     : dot(row, job.iterate));
    const double share = problem.share(i), a = job.duals[i], y = problem.targets[i];
    const double q = job.coupling.stiffness(share, problem.squared_norms[i]);
    const double next = loss.quick_step(a, z, y, q);
    order[kept] = i;
    if (next == a) {
      kept += loss.urge(a, z, y) >= job.bar;
      continue;
    }
    ++kept;
    job.duals[i] = next;
    const double change = share * (next - a), urge = fabs(next - a) * (gamma + q);
    add_scaled(row, (next - a) * (share * job.coupling.scale), job.iterate);
    bias += change * job.coupling.bias_scale;
    sums += {share, share * urge, share * urge * urge};
    if constexpr (std::is_same_v<Loss, AnyStep>) {
      if (job.lasting_changes) job.lasting_changes[i] += (next - a) * (count - 1 - t);
    }
  }
  job.iterate[d] = bias;
  kept_so_far = kept;
  return sums;
}

}  // namespace

StepSums take_steps(const Problem& problem, const Steps& job, int32_t* order, int64_t& count,
                    Team& team) {
  StepSums sums;
  int64_t kept = 0;
  in_blocks(problem.matrix, {0, count}, team, [&](Span block) {
    const auto run_with = [&](auto loss) {
      if (job.coupling.threshold > 0) {
        return with_rows(problem.matrix, [&](auto rows) {
          return run<true>(problem, rows, loss, job, order, count, block, kept);
        });
      }
      return with_rows(problem.matrix, [&](auto rows) {
        return run<false>(problem, rows, loss, job, order, count, block, kept);
      });
    };
    sums += job.rule == StepRule::quick ? visit_loss(problem.loss, run_with)
                                        : run_with(AnyStep{problem.loss, job.rule});
  });
  count = kept;
  return sums;
}

}  // namespace isample

#include "cpu/steps.h"

#include "cpu/row_ops.h"

namespace isample {
namespace {

// The loop for any rule. The rule that adaptive sampling uses gets loops of its own.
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

// What one step reads.
template <class Row>
struct Visit {
  Row row;
  double& dual;
  double target, share, stiffness;
};

// Visits to the caller's own rows.
template <class Rows>
auto visits_in_place(const Problem& problem, const Steps& job, Rows rows, const int32_t* order,
                     int64_t first, int64_t count) {
  return [=, ahead = Lookahead(problem.matrix, rows, order, first, count)](int64_t t) mutable {
    const auto row = ahead.row(t, job.iterate, job.duals, problem.targets, problem.squared_norms);
    const int64_t i = order[t];
    const double share = problem.share(i);
    return Visit<decltype(rows[0])>{row, job.duals[i], problem.targets[i], share,
                                    job.coupling.stiffness(share, problem.squared_norms[i])};
  };
}

template <class Rows>
auto visits_to_cards(const Problem& problem, const Steps& job, Rows rows, const int32_t* order) {
  const int64_t bytes = std::min<int64_t>(problem.matrix.packed->bytes_per_row - 64, 768);
  return [=, cards = job.cards, shares = job.shares, unit = problem.unit_share](int64_t t) {
    prefetch_line<true>(cards + order[t + kCardsAhead]);
    // Both ends of a row, and as much between them as a typical row has: no branch depends on it.
    const auto coming = rows.at(cards[order[t + kCardsAhead / 2]].extent);
    const auto *begin = reinterpret_cast<const char*>(coming.quads),
               *end = reinterpret_cast<const char*>(coming.quads + coming.count);
    for (const char* line : {begin, begin + 64, end - 65, end - 1}) prefetch_line<true>(line);
    for (int64_t byte = 128; byte < bytes; byte += 64) prefetch_line<true>(begin + byte);
    Card& card = cards[order[t]];
    return Visit<decltype(rows[0])>{rows.at(card.extent), card.dual, card.target,
                                    shares ? shares[order[t]] : unit, card.stiffness};
  };
}

template <bool with_l1, class Loss, class Visits>
StepSums run(const Problem& problem, const Loss loss, const Steps job, Visits visits,
             int32_t* order, int64_t count, Span span, int64_t& kept_so_far) {
  const int64_t d = problem.matrix.n_features;
  const double gamma = gamma_of(problem.loss);
  const double scale = job.damping * job.coupling.scale,
               bias_scale = job.damping * job.coupling.bias_scale;
  double bias = job.iterate[d];
  int64_t kept = kept_so_far;
  StepSums sums;
  for (int64_t t = span.begin; t < span.end; ++t) {
    const auto [row, dual, y, share, stiffness] = visits(t);
    const double q = job.damping * stiffness;
    const double z = bias + dot<with_l1>(row, job.iterate, job.coupling.threshold);
    const double a = dual, next = loss.quick_step(a, z, y, q);
    const int32_t i = order[kept] = order[t];
    if (next == a) {
      kept += loss.urge(a, z, y) >= job.bar;
      continue;
    }
    ++kept;
    dual = next;
    const double urge = fabs(next - a) * (gamma + q);
    add_scaled(row, (next - a) * (share * scale), job.iterate);
    bias += (next - a) * (share * bias_scale);
    sums += {share, share * urge, share * urge * urge};
    if constexpr (std::is_same_v<Loss, AnyStep>) {
      if (job.lasting_changes) job.lasting_changes[i] += (next - a) * (count - 1 - t);
    }
  }
  job.iterate[d] = bias;
  kept_so_far = kept;
  return sums;
}

template <bool with_l1, class Loss>
StepSums run_block(const Problem& problem, const Loss loss, const Steps& job, Order& order,
                   Span block) {
  const auto run_over = [&](auto visits) {
    return run<with_l1>(problem, loss, job, visits, order.entries, order.count, block, order.kept);
  };
  if constexpr (!std::is_same_v<Loss, AnyStep>) {
    if (job.cards) {
      return with_packed_rows(problem.matrix, [&](auto rows) {
        return run_over(visits_to_cards(problem, job, rows, order.entries));
      });
    }
  }
  return with_given_rows(problem.matrix, [&](auto rows) {
    return run_over(visits_in_place(problem, job, rows, order.entries, block.begin, order.count));
  });
}

}  // namespace

StepSums take_steps(const Problem& problem, const Steps& job, Order& order, int64_t until,
                    Team& team) {
  StepSums sums;
  in_blocks(problem.matrix, {order.done, until}, team, [&](Span block) {
    const auto run_with = [&](auto loss) {
      return job.coupling.threshold > 0 ? run_block<true>(problem, loss, job, order, block)
                                        : run_block<false>(problem, loss, job, order, block);
    };
    sums += job.rule == StepRule::quick
                ? visit_loss(problem.loss, [&](auto loss) { return run_with(loss.family()); })
                : run_with(AnyStep{problem.loss, job.rule});
  });
  order.done = until;
  return sums;
}

}  // namespace isample

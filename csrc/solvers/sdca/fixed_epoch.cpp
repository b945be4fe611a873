#include <numeric>

#include "sampling/draws.h"
#include "solvers/sdca/centre.h"
#include "solvers/sdca/exchange.h"
#include "solvers/sdca/steps.h"

namespace isample {

Buffer<int32_t> draw_fixed_order(const Problem& problem, Distribution distribution,
                                 const Coupling& coupling, uint64_t seed) {
  const int64_t n = problem.matrix.n_rows;
  Random random(seed);
  Buffer<int32_t> order(n);
  if (distribution == Distribution::uniform) {
    for (int64_t t = 0; t < n; ++t) order[t] = random.below(n);
  } else if (distribution == Distribution::shuffle) {
    std::iota(order.data(), order.data() + n, 0);
    shuffle(order.data(), n, random);
  } else {
    Buffer<double> p(n);
    find_importance(problem, distribution, coupling, p.data());
    if (*std::max_element(p.data(), p.data() + n) == 0) p[0] = 1;
    const AliasTable<int32_t> table(p.data(), n);
    for (int64_t t = 0; t < n; ++t) order[t] = table.draw(random);
  }
  return order;
}

void find_importance(const Problem& problem, Distribution distribution, const Coupling& coupling,
                     double* out) {
  const double gamma = gamma_of(problem.loss);
  for (int64_t i = 0; i < problem.matrix.n_rows; ++i) {
    const double c = problem.share(i);
    out[i] = importance(distribution, gamma, c, coupling.curvature(c, problem.squared_norms[i]));
  }
}

RoundResult run_fixed_epoch(const Problem& problem, const DualState& state, const Round& round,
                            Team& team) {
  const int64_t n = problem.matrix.n_rows;
  const Coupling coupling = coupling_of(problem, round.term, problem.ranks.size);
  Exchange exchange(problem, round.term, state);
  exchange.start_epoch(1, false);
  if (n > 0) {
    const Buffer<int32_t> drawn =
        draw_fixed_order(problem, round.distribution, coupling, round.seed);
    Order order{drawn.data(), n};
    take_steps(problem,
               {round.option, coupling, state.duals, exchange.local_iterate, state.averaging_sums},
               order, n, team);
  }
  exchange.merge();
  recentre(problem, round.term, state.point, state.iterate, team);
  const int64_t steps = problem.whole().n_rows;
  return {steps, steps, 1, 0};
}

}  // namespace isample

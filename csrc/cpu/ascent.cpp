#include "cpu/ascent.h"

#include <numeric>

#include "cpu/draws.h"
#include "cpu/row_ops.h"
#include "cpu/steps.h"

namespace isample {
namespace {

// The paper's p_i, up to a factor: 1 + 1/(lambda n gamma_i) if smooth, or else L_i.
void draw_by_importance(const Problem& problem, const Coupling& coupling, Sampling sampling,
                        int32_t* order, Random& random) {
  const int64_t n = problem.matrix.n_rows;
  const double gamma = gamma_of(problem.loss);
  Buffer<double> chances(n);
  for (int64_t i = 0; i < n; ++i) {
    const double share = problem.share(i), q = coupling.stiffness(share, problem.squared_norms[i]);
    chances[i] = sampling == Sampling::smooth ? (share > 0) * (gamma + q) : std::sqrt(share * q);
  }
  if (*std::max_element(chances.data(), chances.data() + n) == 0) chances[0] = 1;
  const AliasTable<int32_t> table(chances.data(), n);
  for (int64_t t = 0; t < n; ++t) order[t] = table.draw(random);
}

struct Drift {
  double squares = 0, largest = 0, magnitudes = 0;  // the last is |w|_1
  void operator+=(const Drift& other) {
    squares += other.squares;
    largest = larger(largest, other.largest);
    magnitudes += other.magnitudes;
  }
};

}  // namespace

RoundResult ascend_fixed(const Problem& problem, const DualState& state, const Round& round,
                         double* lasting_changes, Team& team) {
  const int64_t n = problem.matrix.n_rows;
  if (n == 0) return {0, 0, 1, 0};
  const Coupling coupling = coupling_of(problem, round.tether, round.machines);
  Random random(round.seed);
  Buffer<int32_t> order(n);
  if (round.sampling == Sampling::uniform) {
    for (int64_t t = 0; t < n; ++t) order[t] = random.below(n);
  } else if (round.sampling == Sampling::shuffle) {
    std::iota(order.data(), order.data() + n, 0);
    shuffle(order.data(), n, random);
  } else {
    draw_by_importance(problem, coupling, round.sampling, order.data(), random);
  }
  const Steps job{round.rule, coupling, state.duals, state.iterate, -kInfinity, lasting_changes};
  Order visits{order.data(), n};
  take_steps(problem, job, visits, n, team);
  if (round.machines == 1) recentre(problem, state, round.tether, team);
  return {n, n, 1, 0};
}

void settle_empty_rows(const Problem& problem, double* duals) {
  with_loss(problem.loss, [=](auto loss) {
#pragma omp simd
    for (int64_t i = 0; i < problem.matrix.n_rows; ++i) {
      const double settled = -loss.derivative(0, problem.targets[i]);
      duals[i] = problem.squared_norms[i] == 0 ? settled : duals[i];
    }
  });
}

double recentre(const Problem& problem, const DualState& state, Tether tether, Team& team) {
  const int64_t d = problem.matrix.n_features;
  double *iterate = state.iterate, *point = state.point;
  const double l2 = problem.l2, added = tether.strength - l2;
  const double threshold = problem.l1 / tether.strength, carried = added / tether.strength;
  const Drift drift = team.sum(d, d, [&](Span span) {
    return vectorised([=](auto) {
      double squares = 0, largest = 0, magnitudes = 0;
#pragma omp simd reduction(+ : squares, magnitudes) reduction(max : largest)
      for (int64_t j = span.begin; j < span.end; ++j) {
        const double weight = shrink(iterate[j], threshold), move = weight - point[j];
        iterate[j] += carried * move;
        point[j] = weight;
        squares += square(move);
        largest = larger(largest, fabs(move));
        magnitudes += fabs(weight);
      }
      return Drift{squares, largest, magnitudes};
    });
  });
  const double bias_move = iterate[d] - point[d];
  point[d] = iterate[d];
  iterate[d] += bias_move;

  const double stray =
      square(added) * drift.squares + square(tether.strength * bias_move) / tether.reach;
  const double by_l2 = l2 > 0 ? stray / (2 * l2) : kInfinity;
  const double by_l1 = problem.l1 > 0 ? added * drift.largest * drift.magnitudes : kInfinity;
  return smaller(by_l2, by_l1);
}

}  // namespace isample

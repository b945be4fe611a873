// SDCA over the active rows: those whose dual is not resting firmly at a bound.
// Threads split the rows.

#include "cpu/ascent.h"
#include "cpu/row_ops.h"
#include "cpu/shard.h"

namespace isample {
namespace {

// A resting row stays active while it is about as close to moving as the typical urge is strong.
double bar_after(const StepSums& sums) {
  return -1.4 * std::sqrt(sums.squared_urges / larger(sums.shares, kTiny));
}

// Of the rows that moved, up to a factor that the caller learns from the true gap.
double estimate_gap(const Problem& problem, const StepSums& sums) {
  return visit_loss(problem.loss, [&](auto loss) {
    const double if_smooth = sums.squared_urges / larger(2 * loss.gamma(), kTiny);
    return sums.urges > 0 ? smaller(if_smooth, 0.5 * loss.lipschitz() * sums.urges) : 0;
  });
}

// Here every row has a share of 1.
StepSums survey(const Problem& problem, const double* duals, const double* scores, Span span,
                float* urges) {
  return with_loss(problem.loss, [=, targets = problem.targets](auto loss) {
    double squares = 0, moving = 0;
#pragma omp simd reduction(+ : squares, moving)
    for (int64_t i = span.begin; i < span.end; ++i) {
      const double urge = loss.urge(duals[i], scores[i], targets[i]);
      urges[i] = urge;
      squares += square(larger(urge, 0));
      moving += urge > 0 ? 1.0 : 0.0;
    }
    return StepSums{moving, 0, squares};
  });
}

void blend(double* mean, double rate, const double* point, int64_t length) {
  vectorised([=](auto) {
    for (int64_t j = 0; j < length; ++j) mean[j] += rate * (point[j] - mean[j]);
  });
}

// Keeps the zeros that l1 has made, and the duals.
void move_point(const Problem& problem, const DualState& state, const Tether& tether,
                const double* target) {
  const auto move = [=](int64_t j, double carried) {
    const double change = state.point[j] == 0 ? 0 : target[j] - state.point[j];
    state.iterate[j] += carried * change;
    state.point[j] += change;
  };
  const int64_t d = problem.matrix.n_features;
  vectorised([=, carried = 1 - problem.l2 / tether.strength](auto) {
    for (int64_t j = 0; j < d; ++j) move(j, carried);
  });
  move(d, 1);
}

}  // namespace

RoundResult ascend_active(const Problem& problem, const DualState& state, const Round& round,
                          const double* scores, Team& team) {
  const int64_t n = problem.matrix.n_rows, length = problem.matrix.n_features + 1;
  Buffer<float> urges(n);
  StepSums sums = team.sum(
      n, n, [&](Span span) { return survey(problem, state.duals, scores, span, urges.data()); });
  const int members =
      team.members_for(smaller(5 * sums.shares, n) * row_cost(problem.matrix), length);
  const Coupling coupling = coupling_of(problem, round.tether, round.machines);

  const bool weighted = round.sampling == Sampling::active;
  // Such duals never rest. Instead, the round's inner epochs mostly skip the rows of low curvature.
  const bool by_curvature =
      weighted && round.machines == 1 &&
      visit_loss(problem.loss, [](auto loss) { return loss.kCurvatureVaries; });

  std::vector<Shard> shards(members);
  std::atomic<int64_t> active{0};
  team.run(members, [&](int member) {
    Shard& shard = shards[member] =
        Shard(n, urges.data(), bar_after(sums), round.seed, member, members);
    shard.prepare(problem, coupling, state.duals,
                  problem.matrix.packed && round.rule == StepRule::quick);
    active += shard.n_rows();
    if (!by_curvature) {
      weighted ? shard.draw_by_stiffness(gamma_of(problem.loss)) : shard.draw_each_once();
      shard.stop_drawing();
    }
  });
  urges = {};
  Copies copies(problem, round.tether, state.iterate, members);

  RoundResult result{0, active, 0, 0};
  std::vector<StepSums> parts(members);
  double overhead = 0;
  // At a kink the objective is steep on all sides, so the point's noise costs far more than in a
  // smooth valley. A mean that favours the late epochs is closer.
  const bool averaged = gamma_of(problem.loss) == 0 && round.machines == 1 &&
                        length < pass_cost(problem.matrix) / 32 + 1e6;
  const Buffer<double> mean(averaged ? length : 0);
  if (averaged) std::fill_n(mean.data(), length, 0.0);
  const bool tethered = problem.bias || round.tether.strength > problem.l2;
  // Otherwise the steps never look at the point, and it can catch up at the end.
  const bool follows = round.machines == 1 && (tethered || averaged);
  // A few short epochs past the goal cost less than the check that a near miss would add.
  double spare_steps = round.machines == 1 ? 0.25 * n : 0;
  std::atomic<int64_t> steps{0};
  for (bool closing = false;;) {
    // A round without a goal is a fit's first, in which no row has had a visit yet.
    const bool brief = by_curvature && !closing && (result.epochs > 0 || round.gap_goal > 0);
    int64_t visits = 0;
    for (const Shard& shard : shards) visits += by_curvature ? shard.n_rows() : shard.n_visits();
    const Steps job{round.rule, coupling, state.duals, nullptr, bar_after(sums), nullptr};
    team.run(members, [&](int member) {
      Shard& shard = shards[member];
      if (by_curvature) shard.draw_by_curvature(problem, state.duals, brief);
      steps += shard.n_visits();
      parts[member] = shard.run_epoch(problem, job, copies, copies.merges_in(visits), team);
    });
    sums = {};
    for (const StepSums& part : parts) sums += part;
    result.gap_estimate = estimate_gap(problem, sums);
    if (follows) result.gap_estimate += recentre(problem, state, round.tether, team);
    overhead += 4 + (follows || members > 1) * 0.2 * length / row_cost(problem.matrix);
    const double rate = 5.0 / (++result.epochs + 4);
    if (averaged) blend(mean.data(), rate, state.point, length);
    team.poll();
    // With no row to hold it, the point would drift on, far past the rows that were left out.
    if (sums.shares == 0 || closing) break;
    const double steps_left = round.max_steps - steps - overhead - by_curvature * active;
    if (result.gap_estimate <= round.gap_goal) spare_steps -= visits + overhead / result.epochs;
    const double goal = round.gap_goal / (spare_steps > 0 ? 3 : 1);
    if (result.gap_estimate > goal && steps_left > 0) continue;
    // The rows that were skipped must catch up.
    if (!brief) break;
    closing = true;
  }
  result.steps = steps;
  for (const Shard& shard : shards) shard.hand_back(state.duals);
  if (round.machines == 1 && !follows) recentre(problem, state, round.tether, team);
  if (averaged) move_point(problem, state, round.tether, mean.data());
  return result;
}

}  // namespace isample

#include "cpu/active_rows.h"

#include "cpu/row_ops.h"

namespace isample {
namespace {

// A resting row stays active while it is about as close to moving as the typical urge is strong.
double bar_after(const StepSums& sums) {
  return -1.4 * std::sqrt(sums.squared_urges / larger(sums.shares, kTiny));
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

}  // namespace

ActiveRows::ActiveRows(const Problem& problem, const DualState& state, const Round& round,
                       const double* scores, Team& team)
    : by_curvature(round.sampling == Sampling::active && round.machines == 1 &&
                   visit_loss(problem.loss, [](auto loss) { return loss.kCurvatureVaries; })),
      problem_(problem),
      round_(round),
      job_{round.rule, coupling_of(problem, round.tether, round.machines), state.duals, nullptr, 0,
           nullptr},
      urges_(problem.matrix.n_rows) {
  const int64_t n = problem.matrix.n_rows;
  sums = team.sum(
      n, n, [&](Span span) { return survey(problem, state.duals, scores, span, urges_.data()); });
  shards_.resize(members_for(sums.shares, team));
  deal(bar_after(sums), team);
  if (members() == 1) urges_ = {};
  for (const Shard& shard : shards_) count += shard.n_rows();
}

// Within a large problem, even short epochs are worth sharing.
int ActiveRows::members_for(double steps, const Team& team) const {
  const Matrix& matrix = problem_.matrix;
  return team.members_for(smaller(5 * steps, matrix.n_rows) * row_cost(matrix),
                          matrix.n_features + 1);
}

void ActiveRows::deal(float bar, Team& team) {
  const Matrix& matrix = problem_.matrix;
  team.run(members(), [&](int member) {
    Shard& shard = shards_[member] =
        Shard(matrix.n_rows, urges_.data(), bar, round_.seed, member, members());
    shard.prepare(problem_, job_.coupling, job_.duals,
                  matrix.packed && round_.rule == StepRule::quick);
    if (by_curvature) return;
    if (round_.sampling == Sampling::active) {
      shard.draw_by_stiffness(gamma_of(problem_.loss));
    } else {
      shard.draw_each_once();
    }
    shard.stop_drawing();
  });
}

void ActiveRows::deal_again(int new_members, Team& team) {
  team.run(members(), [&](int member) {
    shards_[member].hand_back(job_.duals);
    if (by_curvature) return;
    const Span span = part_of(problem_.matrix.n_rows, member, members());
    std::fill_n(urges_.data() + span.begin, span.size(), -1.0f);
    team.meet(members());
    shards_[member].mark_visits(urges_.data());
  });
  ++round_.seed;
  shards_.resize(new_members);
  deal(0, team);
}

int64_t ActiveRows::run_epoch(bool brief, Copies& copies, Team& team) {
  int64_t expected = 0;
  for (const Shard& shard : shards_) expected += by_curvature ? shard.n_rows() : shard.n_visits();
  job_.bar = bar_after(sums);
  std::vector<StepSums> parts(members());
  std::atomic<int64_t> steps{0};
  team.run(members(), [&](int member) {
    Shard& shard = shards_[member];
    if (by_curvature) shard.draw_by_curvature(problem_, job_.duals, brief);
    steps += shard.n_visits();
    parts[member] = shard.run_epoch(problem_, job_, copies, copies.merges_in(expected), team);
  });
  sums = {};
  for (const StepSums& part : parts) sums += part;
  return steps;
}

bool ActiveRows::have_duals() const {
  return std::any_of(shards_.begin(), shards_.end(),
                     [&](const Shard& shard) { return shard.has_duals(job_.duals); });
}

void ActiveRows::hand_back() const {
  for (const Shard& shard : shards_) shard.hand_back(job_.duals);
}

}  // namespace isample

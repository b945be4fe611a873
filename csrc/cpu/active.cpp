// SDCA over the active rows: those whose dual is not resting firmly at a bound.

#include <optional>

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

// At a kink the objective is steep on all sides, so the point's noise costs far more than in a
// smooth valley. A mean that favours the late epochs is closer.
class LateMean {
 public:
  explicit LateMean(int64_t length) : length_(length), mean_(length) {
    std::fill_n(mean_.data(), length, 0.0);
  }

  void add(const double* point) {
    vectorised([=, mean = mean_.data(), length = length_, rate = 5.0 / (++count_ + 4)](auto) {
      for (int64_t j = 0; j < length; ++j) mean[j] += rate * (point[j] - mean[j]);
    });
  }

  // Keeps the zeros that l1 has made, and the duals.
  void move_point(const Problem& problem, const DualState& state, const Tether& tether) const {
    const auto move = [=, mean = mean_.data()](int64_t j, double carried) {
      const double change = state.point[j] == 0 ? 0 : mean[j] - state.point[j];
      state.iterate[j] += carried * change;
      state.point[j] += change;
    };
    const int64_t d = length_ - 1;
    vectorised([=, carried = 1 - problem.l2 / tether.strength](auto) {
      for (int64_t j = 0; j < d; ++j) move(j, carried);
    });
    move(d, 1);
  }

 private:
  int64_t length_, count_ = 0;
  Buffer<double> mean_;
};

// A round's active rows, dealt among threads.
class ActiveRows {
 public:
  ActiveRows(const Problem& problem, const DualState& state, const Round& round,
             const double* scores, Team& team)
      : problem_(problem), job_{round.rule,  coupling_of(problem, round.tether, round.machines),
                                state.duals, nullptr,
                                0,           nullptr} {
    const int64_t n = problem.matrix.n_rows;
    const bool weighted = round.sampling == Sampling::active;
    by_curvature = weighted && round.machines == 1 &&
                   visit_loss(problem.loss, [](auto loss) { return loss.kCurvatureVaries; });
    const Buffer<float> urges(n);
    sums = team.sum(
        n, n, [&](Span span) { return survey(problem, state.duals, scores, span, urges.data()); });
    // Within a large problem, even short epochs are worth sharing.
    const double work = smaller(5 * sums.shares, n) * row_cost(problem.matrix);
    shards_.resize(team.members_for(work, problem.matrix.n_features + 1));
    team.run(members(), [&](int member) {
      Shard& shard = shards_[member] =
          Shard(n, urges.data(), bar_after(sums), round.seed, member, members());
      shard.prepare(problem, job_.coupling, state.duals,
                    problem.matrix.packed && round.rule == StepRule::quick);
      if (by_curvature) return;
      weighted ? shard.draw_by_stiffness(gamma_of(problem.loss)) : shard.draw_each_once();
      shard.stop_drawing();
    });
    for (const Shard& shard : shards_) count += shard.n_rows();
  }

  int members() const { return shards_.size(); }

  // Returns its number of steps.
  int64_t run_epoch(bool brief, Copies& copies, Team& team) {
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

  void hand_back() const {
    for (const Shard& shard : shards_) shard.hand_back(job_.duals);
  }

  // Such duals never rest. Instead, a round's inner epochs mostly skip the rows of low curvature.
  bool by_curvature;
  int64_t count = 0;
  StepSums sums;  // of the last epoch

 private:
  const Problem& problem_;
  Steps job_;
  std::vector<Shard> shards_;
};

}  // namespace

RoundResult ascend_active(const Problem& problem, const DualState& state, const Round& round,
                          const double* scores, Team& team) {
  const Matrix& matrix = problem.matrix;
  const int64_t length = matrix.n_features + 1;
  const bool alone = round.machines == 1;
  ActiveRows rows(problem, state, round, scores, team);
  Copies copies(problem, round.tether, state.iterate, rows.members());
  std::optional<LateMean> mean;
  if (alone && gamma_of(problem.loss) == 0 && length < pass_cost(matrix) / 32 + 1e6)
    mean.emplace(length);
  // Otherwise nothing looks at the point, and it can catch up at the end.
  const bool follows = alone && (problem.bias || round.tether.strength > problem.l2 || mean);
  // What an epoch costs beyond its steps, in steps.
  const double overhead = 4 + (follows || rows.members() > 1) * 0.2 * length / row_cost(matrix);
  // A few short epochs past the goal cost less than the check that a near miss would add.
  double spare_steps = alone ? 0.25 * matrix.n_rows : 0;

  RoundResult result{0, rows.count, 0, 0};
  for (bool closing = false;;) {
    // A round without a goal is a fit's first, in which no row has had a visit yet.
    const bool brief = rows.by_curvature && !closing && (result.epochs > 0 || round.gap_goal > 0);
    const int64_t steps = rows.run_epoch(brief, copies, team);
    result.steps += steps;
    ++result.epochs;
    result.gap_estimate = estimate_gap(problem, rows.sums);
    if (follows) result.gap_estimate += recentre(problem, state, round.tether, team);
    if (mean) mean->add(state.point);
    team.poll();
    // With no row to hold it, the point would drift on, far past the rows that were left out.
    if (rows.sums.shares == 0 || closing) break;
    if (result.gap_estimate <= round.gap_goal) spare_steps -= steps + overhead;
    const double goal = round.gap_goal / (spare_steps > 0 ? 3 : 1);
    const double spent = result.steps + result.epochs * overhead + rows.by_curvature * rows.count;
    if (result.gap_estimate > goal && spent < round.max_steps) continue;
    if (!brief) break;
    // The rows that were skipped must catch up.
    closing = true;
  }
  rows.hand_back();
  if (alone && !follows) recentre(problem, state, round.tether, team);
  if (mean) mean->move_point(problem, state, round.tether);
  return result;
}

}  // namespace isample

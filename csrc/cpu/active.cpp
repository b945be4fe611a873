// A round of epochs over the active rows, and when to end it.

#include <optional>

#include "cpu/active_rows.h"
#include "cpu/row_ops.h"

namespace isample {
namespace {

// Of the rows that moved, up to a factor that the caller learns from the true gap.
double estimate_gap(const Problem& problem, const StepSums& sums) {
  return visit_loss(problem.loss, [&](auto loss) {
    const double if_smooth = sums.squared_urges / larger(2 * loss.gamma(), kTiny);
    return sums.urges > 0 ? smaller(if_smooth, 0.5 * loss.lipschitz() * sums.urges) : 0;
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

}  // namespace

RoundResult ascend_active(const Problem& problem, const DualState& state, const Round& round,
                          const double* scores, Team& team) {
  const Matrix& matrix = problem.matrix;
  const int64_t length = matrix.n_features + 1;
  const bool alone = round.machines == 1;
  ActiveRows rows(problem, state, round, scores, team);
  Copies copies(problem, round.tether, state.iterate, rows.members());
  std::optional<LateMean> mean;
  if (alone && gamma_of(problem.loss) == 0 && length < pass_cost(matrix) / 32 + 2e5)
    mean.emplace(length);
  // Otherwise nothing looks at the point, and it can catch up at the end.
  const bool follows = alone && (problem.bias || round.tether.strength > problem.l2 || mean);
  // What an epoch costs beyond its steps, in steps.
  const double overhead = 4 + (follows || rows.members() > 1) * 0.2 * length / row_cost(matrix);
  // A few short epochs past the goal cost less than the check that a near miss would add.
  double spare_steps = alone ? 0.25 * matrix.n_rows : 0;

  // A fit starts with every row.
  const bool visited = rows.by_curvature && rows.have_duals();

  RoundResult result{0, rows.count, 0, 0};
  int64_t dealt_at = 0;
  for (bool closing = false;;) {
    const bool brief = rows.by_curvature && !closing && (result.epochs > 0 || visited);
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
    // The rows that a brief epoch has skipped must catch up.
    closing = !(result.gap_estimate > goal && spent < round.max_steps);
    if (closing && !brief) break;

    const int members = rows.members(), needed = rows.members_for(steps, team);
    if (!rows.by_curvature && 2 * needed <= members) {
      rows.deal_again(needed, team);
      copies = Copies(problem, round.tether, state.iterate, needed);
    } else if (members > 1 && !copies.merge_often() &&
               result.steps - dealt_at > matrix.n_rows / 4) {
      // Threads that seldom merge can pull against each other for long, unless they swap rows.
      rows.deal_again(members, team);
      dealt_at = result.steps;
    }
  }
  rows.hand_back();
  if (alone && !follows) recentre(problem, state, round.tether, team);
  if (mean) mean->move_point(problem, state, round.tether);
  return result;
}

}  // namespace isample

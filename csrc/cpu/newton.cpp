#include "cpu/newton.h"

#include "cpu/line_search.h"
#include "cpu/row_ops.h"

namespace isample {
namespace {

constexpr int kMostSteps = 200, kMostSetbacks = 3;
constexpr double kWorkBetweenReports = 3e7;
// A step that gains more than this share of the objective leaves the Hessian stale.
constexpr double kLargeGain = 2e-3;

}  // namespace

Newton::Newton(const Problem& problem, uint64_t seed, bool cold)
    : problem_(problem),
      d_(problem.matrix.n_features),
      random_(seed, 2),
      hessian_(problem, seed),
      finder_(problem.l1 > 0 ? coordinate_direction(problem, seed) : conjugate_direction(problem)),
      downhill_(d_ + 1),
      direction_(d_ + 1),
      cold_(cold) {}

bool Newton::stalled() const { return setbacks_ >= kMostSetbacks || steps_ >= kMostSteps; }

std::vector<NewtonCheck> Newton::run(const PrimalState& state, double tol, double most_rows,
                                     Team& team) {
  const double read_before = rows_read_ + hessian_.rows_read;
  most_rows = smaller(most_rows, kWorkBetweenReports / row_cost(problem_.matrix));
  std::vector<NewtonCheck> checks;
  const auto check = [&](const Certificate& found) {
    checks.push_back(
        {found, rows_read_ + hessian_.rows_read - read_before, std::chrono::steady_clock::now()});
    return found.primal - found.dual <= tol * found.primal && zeros_exact_;
  };
  const auto certified = [&] {
    return certify(problem_, state.point, state.duals, state.pulls, loss_, false, team);
  };
  for (;;) {
    if (!started_) {
      start(state, team);
    } else {
      find_direction(state, tol, team);
      if (tighten_duals(state, tol, team)) {
        const Certificate found = certified();
        if (found.primal - found.dual <= tol * found.primal && check(found)) return checks;
      }
      step(state, team);
    }
    const Certificate found = certified();
    setbacks_ += steps_ > 0 && !(found.primal < last_.primal ||
                                 found.primal - found.dual < last_.primal - last_.dual);
    last_ = found;
    if (check(found) || stalled() || checks.back().rows_read >= most_rows) return checks;
  }
}

void Newton::start(const PrimalState& state, Team& team) {
  started_ = true;
  const int64_t n = problem_.matrix.n_rows;
  if (!cold_) return evaluate(state, false, team);
  const double bias = state.point[d_];
  std::fill_n(state.scores, n, bias);
  if (!start_from_sample(state.point, team)) return evaluate(state, true, team);
  const double loss_before = mean_loss(problem_, state.scores, team);
  evaluate(state, false, team);
  best_length_ = 1;
  if (objective_ <= loss_before) return;
  // The sample has missed rows that matter.
  std::fill_n(state.point, d_, 0.0);
  state.point[d_] = bias;
  best_length_ = 0;
  evaluate(state, false, team);
}

void Newton::evaluate(const PrimalState& state, bool scored, Team& team) {
  const double *point = state.point, *pulls = state.pulls;
  loss_ = sweep(problem_, {scored ? nullptr : point, state.scores, state.duals, true, state.pulls},
                team);
  rows_read_ += problem_.matrix.n_rows;
  double penalty = 0;
  for (int64_t j = 0; j < d_; ++j) {
    downhill_[j] = pulls[j] + (problem_.bias ? pulls[d_ + 1 + j] : 0) - problem_.l2 * point[j];
    penalty += point[j] * problem_.l2 / 2 * point[j] + problem_.l1 * fabs(point[j]);
  }
  downhill_[d_] = problem_.bias ? pulls[d_] + pulls[2 * d_ + 1] : 0;
  objective_ = loss_ + penalty;
}

void Newton::find_direction(const PrimalState& state, double tol, Team& team) {
  const bool far = gain_ > kLargeGain, closing = !far && gain_ < 30 * tol;
  finder_->find({state.point, state.duals, downhill_.data(), far, closing, misjudged_}, hessian_,
                direction_.data(), team);
}

// The duals that follow from a point leave a gap far above its error. Moving those of the sample
// as the direction's model says they would removes the gradient from the gap, and leaves the error
// times the sample's weight. Returns false, and changes nothing, if that would not be enough.
bool Newton::tighten_duals(const PrimalState& state, double tol, Team& team) {
  const std::vector<WeightedRow>& sample = finder_->sample();
  const double* direction = direction_.data();
  const double error = 0.5 * (inner(downhill_.data(), direction, d_ + 1) -
                              l1_slope(problem_, state.point, direction, 0));
  if (sample.empty() || !zeros_exact_ ||
      !(error * hessian_.n_curved() < tol * objective_ * sample.size()))
    return false;
  const auto pull_of = [&](double dual) {
    return state.pulls + (problem_.bias && dual < 0) * (d_ + 1);
  };
  in_blocks(problem_.matrix, {0, int64_t(sample.size())}, team, [&](Span block) {
    with_rows(problem_.matrix, [&](auto rows) {
      for (int64_t r = block.begin; r < block.end; ++r) {
        const int64_t i = sample[r].row;
        const double share = problem_.share(i), old = state.duals[i];
        const double wanted =
            old - sample[r].weight / share * (dot(rows[i], direction) + direction[d_]);
        const double dual = state.duals[i] = visit_loss(problem_.loss, [&](auto loss) {
          return loss.nearest_dual(wanted, problem_.targets[i]);
        });
        const auto add = [&](double* pull, double change) {
          add_scaled(rows[i], share * change, pull);
          pull[d_] += share * change;
        };
        const bool crossed = pull_of(dual) != pull_of(old);
        if (crossed) add(pull_of(old), -old);
        add(pull_of(dual), crossed ? dual : dual - old);
      }
    });
  });
  rows_read_ += sample.size();
  return true;
}

void Newton::step(const PrimalState& state, Team& team) {
  const int64_t n = problem_.matrix.n_rows;
  const double objective_before = objective_, gain_before = gain_;
  // A full step reads the matrix once, and a line search twice.
  const bool predictable = fabs(best_length_ - 1) < 0.25;
  if (!(predictable && try_full_step(state, team))) {
    const Buffer<double> moves(n);
    score_rows(problem_.matrix, direction_.data(), moves.data(), team);
    // Where few rows have curvature, one more can put a wall just beyond a rough step.
    const bool smooth = hessian_.n_curved() >= 10 * (d_ + 1);
    const double precision = smooth ? 0.1 : problem_.l1 > 0 ? 0.01 : 1e-9;
    const Line line{state.point, direction_.data(), state.scores, moves.data()};
    const double length = best_length_ = search_line(problem_, line, precision, team);
    zeros_exact_ = true;
    if (length > 0) {
      for (int64_t j = 0; j <= d_; ++j) {
        const bool to_zero = direction_[j] != 0 && state.point[j] + direction_[j] == 0;
        zeros_exact_ &= length == 1 || !to_zero;
        state.point[j] += length * direction_[j];
      }
      team.split(n, n, [&](Span span) {
        for (int64_t i = span.begin; i < span.end; ++i) state.scores[i] += length * moves[i];
      });
    }
    evaluate(state, true, team);
  }
  gain_ = fabs(objective_before / objective_ - 1);
  misjudged_ = best_length_ < 0.75 || (gain_before < kLargeGain && gain_ > 0.1 * gain_before);
  ++steps_;
}

// Undoes it if it went well past the minimum along its line.
bool Newton::try_full_step(const PrimalState& state, Team& team) {
  const std::vector<double> origin(state.point, state.point + d_ + 1);
  const double objective_before = objective_;
  const auto slope = [&](double length) {
    return l1_slope(problem_, origin.data(), direction_.data(), length) -
           inner(downhill_.data(), direction_.data(), d_ + 1);
  };
  const double slope_before = slope(0);
  for (int64_t j = 0; j <= d_; ++j) state.point[j] += direction_[j];
  evaluate(state, false, team);
  best_length_ = slope_before / (slope_before - slope(1));
  zeros_exact_ = true;
  if (best_length_ > 0.6 && objective_ <= objective_before * (1 + 1e-13)) return true;
  std::copy(origin.begin(), origin.end(), state.point);
  evaluate(state, false, team);
  return false;
}

}  // namespace isample

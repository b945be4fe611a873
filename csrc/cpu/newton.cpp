#include "cpu/newton.h"

#include "cpu/passes.h"
#include "cpu/row_ops.h"

namespace isample {
namespace {

constexpr int kMostSteps = 200, kMostSetbacks = 3;
constexpr double kWorkBetweenReports = 3e7;
// A step that gains more than this share of the objective leaves the Hessian stale.
constexpr double kLargeGain = 2e-3;

struct Slope {
  double first = 0, second = 0;
  void operator+=(const Slope& other) {
    first += other.first;
    second += other.second;
  }
};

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
  for (;;) {
    started_ ? step(state, team) : start(state, team);
    const Certificate found =
        certify(problem_, state.point, state.duals, state.pulls, loss_, false, team);
    const double gap = found.primal - found.dual,
                 read = rows_read_ + hessian_.rows_read - read_before;
    setbacks_ += steps_ > 0 && !(found.primal < last_.primal || gap < last_.primal - last_.dual);
    last_ = found;
    checks.push_back({found, read, std::chrono::steady_clock::now()});
    if ((gap <= tol * found.primal && zeros_exact_) || stalled() || read >= most_rows)
      return checks;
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

void Newton::step(const PrimalState& state, Team& team) {
  const int64_t n = problem_.matrix.n_rows;
  const double objective_before = objective_, gain_before = gain_;
  finder_->find({state.point, state.duals, downhill_.data(), gain_ > kLargeGain, misjudged_},
                hessian_, direction_.data(), team);
  // A full step reads the matrix once, and a line search twice.
  const bool predictable = fabs(best_length_ - 1) < 0.25;
  if (!(predictable && try_full_step(state, team))) {
    const Buffer<double> moves(n);
    score_rows(problem_.matrix, direction_.data(), moves.data(), team);
    const double length = best_length_ = search_line(state, moves.data(), team);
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
    return l1_slope(origin.data(), length) - inner(downhill_.data(), direction_.data(), d_ + 1);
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

// Of l1 |point + length direction|. At a kink it is the slope within the full step.
double Newton::l1_slope(const double* point, double length) const {
  double sum = 0;
  for (int64_t j = 0; problem_.l1 > 0 && j < d_; ++j) {
    const double move = direction_[j], weight = point[j] + length * move;
    sum += weight > 0 ? move : weight < 0 ? -move : length > 0 ? -fabs(move) : fabs(move);
  }
  return problem_.l1 * sum;
}

// Newton's method on the slope along the direction, within a bracket. It reads no rows.
double Newton::search_line(const PrimalState& state, const double* moves, Team& team) const {
  const int64_t n = problem_.matrix.n_rows;
  const double across = problem_.l2 * inner(state.point, direction_.data(), d_);
  const double along = problem_.l2 * inner(direction_.data(), direction_.data(), d_);
  const double *scores = state.scores, *targets = problem_.targets;
  // Where few rows have curvature, one more can put a wall just beyond a rough step.
  const double precision = hessian_.n_curved() >= 10 * (d_ + 1) ? 0.1
                           : problem_.l1 > 0                    ? 0.01
                                                                : 1e-9;
  double low = 0, high = kInfinity, length = 1;
  for (int iteration = 0; iteration < 50; ++iteration) {
    const Slope sums = team.sum(n, n, [&](Span span) {
      return with_loss(problem_.loss, [=](auto loss) {
        return with_weights(problem_.sample_weights, [=](auto weight) {
          double first = 0, second = 0;
#pragma omp simd reduction(+ : first, second)
          for (int64_t i = span.begin; i < span.end; ++i) {
            const double derivative = loss.derivative(scores[i] + length * moves[i], targets[i]);
            const double move = weight(i) * moves[i];
            first += move * derivative;
            second += move * moves[i] * loss.curvature_at_dual(-derivative, targets[i]);
          }
          return Slope{first, second};
        });
      });
    });
    const double slope =
        problem_.unit_share * sums.first + across + length * along + l1_slope(state.point, length);
    const double next = length - slope / (problem_.unit_share * sums.second + along);
    // Only a full step lands on the zeros that its direction aims for.
    if (problem_.l1 > 0 && length == 1 && fabs(next - 1) < 2 * precision) return 1;
    if (fabs(next - length) <= precision * length) return next;
    (slope < 0 ? low : high) = length;
    if (high - low <= 0.1 * precision * low) break;
    length = next > low && next < high ? next : high < kInfinity ? (low + high) / 2 : 2 * low;
  }
  return low;
}

// Solves the problem roughly on a sixth of the rows, with more of those whose target is unusual.
bool Newton::start_from_sample(double* point, Team& team) {
  const Matrix& matrix = problem_.matrix;
  const int64_t n = matrix.n_rows;
  const double count = smaller(n / 6.0, 2e6 * n / larger(matrix.n_stored, 1));
  if (count < larger(1000, 10 * d_)) return false;
  const double *targets = problem_.targets, unit = problem_.unit_share;
  const std::vector<WeightedRow> rows = vectorised([&](auto) {
    return with_weights(problem_.sample_weights, [&](auto weight) {
      const double centre = unit * lane_sum(n, [=](int64_t i) { return weight(i) * targets[i]; });
      const double spread =
          unit * lane_sum(n, [=](int64_t i) { return weight(i) * fabs(targets[i] - centre); });
      const double even = 0.5 * count * unit, uneven = even / (spread + kTiny);
      return sample_rows(n, count, random_, [=](int64_t i) {
        return weight(i) * (even + uneven * fabs(targets[i] - centre));
      });
    });
  });
  std::vector<int32_t> features(d_);
  std::iota(features.begin(), features.end(), 0);
  const Excerpt excerpt(matrix, rows, features, team);
  const size_t m = rows.size();
  std::vector<double> norms(m), few_targets(m), weights(m), scores(m), duals(m), pulls(2 * d_ + 2);
  for (size_t r = 0; r < m; ++r) {
    norms[r] = problem_.squared_norms[rows[r].row];
    few_targets[r] = targets[rows[r].row];
    weights[r] = problem_.share(rows[r].row) * rows[r].weight;
  }
  Problem few = problem_;
  few.matrix = excerpt.matrix;
  few.squared_norms = norms.data();
  few.targets = few_targets.data();
  few.sample_weights = weights.data();
  few.unit_share = 1;
  Newton rough(few, random_.next(), true);
  const PrimalState state{point, scores.data(), duals.data(), pulls.data()};
  rough.start(state, team);
  // Further steps would only fit the sample's noise.
  while (rough.steps_ < 8 && rough.gain_ > 0.05) rough.step(state, team);
  rows_read_ += rough.rows_read_ + rough.hessian_.rows_read;
  return true;
}

}  // namespace isample

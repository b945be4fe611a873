#include "cpu/newton.h"

#include "cpu/passes.h"
#include "cpu/row_ops.h"

namespace isample {
namespace {

// What Python spends around a pass, in the units of row_cost.
constexpr double kCostOfCalls = 5e4;

double inner(const double* a, const double* b, int64_t size) {
  return vectorised([=](auto) { return lane_sum(size, [=](int64_t j) { return a[j] * b[j]; }); });
}

struct Slope {
  double first = 0, second = 0;
  void operator+=(const Slope& other) {
    first += other.first;
    second += other.second;
  }
};

// In such a matrix there are usually features that a small sample would miss.
bool is_very_sparse(const Matrix& matrix) {
  return matrix.n_stored < 0.15 * matrix.n_rows * matrix.n_features;
}

// Enough rows for a sample's Hessian to be close to the whole, and more if they are cheap.
double sample_size(const Matrix& matrix, int64_t n_curved) {
  const double passes = is_very_sparse(matrix) ? 4 : 1;
  return larger(10 * (matrix.n_features + 1),
                passes * n_curved * row_cost(matrix) / Gram::cost_per_row(matrix));
}

}  // namespace

Newton::Newton(const Problem& problem, uint64_t seed)
    : problem_(problem),
      random_(seed),
      d_(problem.matrix.n_features),
      unknowns_(d_ + problem.bias),
      curvatures_(problem.matrix.n_rows),
      curved_(problem.matrix.n_rows + 1),
      residual_(d_ + 1),
      direction_(d_ + 1),
      diagonal_(d_ + 1) {}

double Newton::passes_per_factor(const Matrix& matrix) {
  if (matrix.n_features > Gram::kMostFeatures) return kInfinity;
  const double rows = smaller(matrix.n_rows, sample_size(matrix, matrix.n_rows));
  return (rows * Gram::cost_per_row(matrix) + Gram::cost_of_factoring(matrix)) /
         (pass_cost(matrix) + kCostOfCalls);
}

double Newton::step(double* point, double* scores, const double* pulls, Team& team) {
  const int64_t n = problem_.matrix.n_rows;
  for (int64_t j = 0; j < unknowns_; ++j) {
    const double pull = problem_.bias ? pulls[j] + pulls[d_ + 1 + j] : pulls[j];
    residual_[j] = j < d_ ? pull - problem_.l2 * point[j] : pull;
  }
  rows_read_ = n;
  find_curved_rows(scores, team);
  update_preconditioner(team);
  conjugate_gradients(team);
  score_rows(problem_.matrix, direction_.data(), curvatures_.data(), team);
  const double length = last_length_ = search_line(point, scores, team);
  if (length > 0) {
    for (int64_t j = 0; j < unknowns_; ++j) point[j] += length * direction_[j];
    for (int64_t i = 0; i < n; ++i) scores[i] += length * curvatures_[i];
  }
  return rows_read_;
}

void Newton::find_curved_rows(const double* scores, Team& team) {
  const int64_t n = problem_.matrix.n_rows;
  double* curvatures = curvatures_.data();
  total_curvature_ = team.sum(n, n, [&](Span span) {
    return with_loss(
        problem_.loss, [=, targets = problem_.targets, weights = problem_.sample_weights,
                        share = problem_.unit_share](auto loss) {
#pragma omp simd
          for (int64_t i = span.begin; i < span.end; ++i)
            curvatures[i] = share * loss.curvature(scores[i], targets[i]);
          if (weights) {
            for (int64_t i = span.begin; i < span.end; ++i) curvatures[i] *= weights[i];
          }
          return lane_sum(span.size(), [=](int64_t k) { return curvatures[span.begin + k]; });
        });
  });
  const double negligible = 1e-3 * total_curvature_ / n;
  int64_t count = 0;
  for (int64_t i = 0; i < n; ++i) {
    curved_[count] = i;
    count += curvatures[i] > negligible;
  }
  n_curved_ = count;
}

// A new factor is bought once conjugate gradients have spent its price on the old one.
void Newton::update_preconditioner(Team& team) {
  const Matrix& matrix = problem_.matrix;
  const double count = smaller(sample_size(matrix, n_curved_), n_curved_);
  const double price = count * Gram::cost_per_row(matrix) + Gram::cost_of_factoring(matrix);
  const double budget =
      work_since_factoring_ + (factored_ ? 5 : 100) * (pass_cost(matrix) + kCostOfCalls);
  fresh_ = d_ <= Gram::kMostFeatures && price <= budget;
  if (!fresh_ && factored_) return;
  const bool needs_diagonal = !fresh_ || (is_very_sparse(matrix) && count < n_curved_);
  if (needs_diagonal) find_diagonal(team);
  // Keeps the bias's pivot positive when no row has curvature.
  const auto ridge = [&](int64_t j) { return j < d_ ? problem_.l2 : 1e-9; };
  if (!fresh_) {
    for (int64_t j = 0; j <= d_; ++j) diagonal_[j] += ridge(j);
    return;
  }
  const std::vector<WeightedRow> rows = sample_rows(count);
  gram_.build(matrix, rows, team);
  for (int64_t j = 0; j <= d_; ++j) {
    // A sample misses rare features.
    if (needs_diagonal) gram_.diagonal(j) = larger(gram_.diagonal(j), 0.5 * diagonal_[j]);
    gram_.diagonal(j) += ridge(j);
  }
  gram_.factor(unknowns_, team);
  rows_read_ += rows.size();
  factored_ = true;
  work_since_factoring_ = 0;
}

void Newton::find_diagonal(Team& team) {
  const Matrix& matrix = problem_.matrix;
  team.accumulate(n_curved_, n_curved_ * row_cost(matrix), diagonal_.data(), d_ + 1,
                  [&](Span span, double* out) {
                    in_blocks(matrix, span, team, [&](Span block) {
                      with_rows(matrix, [&](auto rows) {
                        for (int64_t r = block.begin; r < block.end; ++r) {
                          add_scaled<true>(rows[curved_[r]], curvatures_[curved_[r]], out);
                        }
                      });
                    });
                    return 0;
                  });
  diagonal_[d_] = total_curvature_;
  rows_read_ += n_curved_;
}

// Systematic, with chances half by curvature and half by each row's share of the Hessian's trace.
std::vector<WeightedRow> Newton::sample_rows(double count) {
  const double* norms = problem_.squared_norms;
  double trace = kTiny;
  for (int64_t r = 0; r < n_curved_; ++r) trace += curvatures_[curved_[r]] * norms[curved_[r]];
  const bool all = count >= n_curved_;
  const double by_curvature = 0.5 * count / total_curvature_, by_trace = 0.5 * count / trace;
  std::vector<WeightedRow> rows;
  double owed = random_.uniform();
  for (int64_t r = 0; r < n_curved_; ++r) {
    const int32_t i = curved_[r];
    const double chance =
        all ? 1 : smaller(curvatures_[i] * (by_curvature + by_trace * norms[i]), 1);
    if ((owed += chance) >= 1) {
      owed -= 1;
      rows.push_back({i, curvatures_[i] / chance});
    }
  }
  return rows;
}

void Newton::precondition(const Vector& in, Vector& out) const {
  if (factored_) {
    out = in;
    return gram_.solve(out.data());
  }
  for (int64_t j = 0; j < unknowns_; ++j) out[j] = in[j] / diagonal_[j];
}

void Newton::multiply(const Vector& in, Vector& out, Team& team) {
  const Matrix& matrix = problem_.matrix;
  const double work = 2 * n_curved_ * row_cost(matrix);
  const double sum =
      team.accumulate(n_curved_, work, out.data(), d_ + 1, [&](Span span, double* part) {
        double total = 0;
        in_blocks(matrix, span, team, [&](Span block) {
          total += with_rows(matrix, [&](auto rows) {
            double factors = 0;
            for (int64_t r = block.begin; r < block.end; ++r) {
              prefetch(rows[curved_[std::min(r + 4, span.end - 1)]]);
              const auto row = rows[curved_[r]];
              const double factor = curvatures_[curved_[r]] * (dot(row, in.data()) + in[d_]);
              add_scaled(row, factor, part);
              factors += factor;
            }
            return factors;
          });
        });
        return total;
      });
  for (int64_t j = 0; j < d_; ++j) out[j] += problem_.l2 * in[j];
  out[d_] = problem_.bias ? sum + 1e-9 * in[d_] : 0;
  rows_read_ += n_curved_;
  work_since_factoring_ += work;
}

void Newton::conjugate_gradients(Team& team) {
  Vector smoothed(d_ + 1), product(d_ + 1);
  precondition(residual_, smoothed);
  // The sample's own direction will do, until a short step shows that the sample has missed
  // something.
  if (last_length_ < 0.75) trusted_ = false;
  if (fresh_ && trusted_) {
    direction_ = smoothed;
    return;
  }
  Vector search = smoothed;
  std::fill(direction_.begin(), direction_.end(), 0.0);
  double size = inner(residual_.data(), smoothed.data(), unknowns_), gained = 0;
  for (int iteration = 1; iteration <= 100 && size > 0; ++iteration) {
    multiply(search, product, team);
    const double length = size / inner(search.data(), product.data(), unknowns_);
    if (!(length > 0 && length < kInfinity)) break;
    for (int64_t j = 0; j < unknowns_; ++j) {
      direction_[j] += length * search[j];
      residual_[j] -= length * product[j];
    }
    gained += length * size;
    precondition(residual_, smoothed);
    const double next = inner(residual_.data(), smoothed.data(), unknowns_);
    // What the next iterations would gain, were they like this one.
    if (iteration * length * next <= 0.01 * gained) break;
    for (int64_t j = 0; j < unknowns_; ++j) search[j] = smoothed[j] + next / size * search[j];
    size = next;
  }
}

// Newton's method on the slope along the direction, within a bracket. It reads no rows.
double Newton::search_line(const double* point, const double* scores, Team& team) {
  const int64_t n = problem_.matrix.n_rows;
  const double across = problem_.l2 * inner(point, direction_.data(), d_);
  const double along = problem_.l2 * inner(direction_.data(), direction_.data(), d_);
  const double *moves = curvatures_.data(), *targets = problem_.targets,
               *weights = problem_.sample_weights;
  // Where few rows have curvature, one more can put a wall just beyond a rough step.
  const double precision = n_curved_ >= 10 * (d_ + 1) ? 0.1 : 1e-9;
  double low = 0, high = kInfinity, length = 1;
  for (int iteration = 0; iteration < 50; ++iteration) {
    const Slope sums = team.sum(n, n, [&](Span span) {
      return with_loss(problem_.loss, [=](auto loss) {
        const auto add_up = [=](auto weight) {
          double first = 0, second = 0;
#pragma omp simd reduction(+ : first, second)
          for (int64_t i = span.begin; i < span.end; ++i) {
            const double score = scores[i] + length * moves[i], move = weight(i) * moves[i];
            first += move * loss.derivative(score, targets[i]);
            second += move * moves[i] * loss.curvature(score, targets[i]);
          }
          return Slope{first, second};
        };
        return weights ? add_up([=](int64_t i) { return weights[i]; })
                       : add_up([](int64_t) { return 1.0; });
      });
    });
    const double slope = problem_.unit_share * sums.first + across + length * along;
    const double next = length - slope / (problem_.unit_share * sums.second + along);
    if (fabs(next - length) <= precision * length) return next;
    (slope < 0 ? low : high) = length;
    length = next > low && next < high ? next : high < kInfinity ? (low + high) / 2 : 2 * low;
  }
  return low;
}

}  // namespace isample

#include "problem/loops.h"
#include "solvers/newton/newton.h"
#include "solvers/newton/tuning.h"

namespace isample {

// Solves the problem roughly on a sample of the rows, with more of those whose target is unusual.
bool Newton::guess_from_sample(double* point, Team& team) {
  const Matrix& matrix = problem_.matrix;
  const int64_t n = matrix.n_rows;
  const Matrix whole = problem_.whole();
  const Ranks& ranks = problem_.ranks;
  const double count =
      whole.n_rows * smaller(kGuessShare, kMostGuessEntries / larger(whole.n_stored, 1));
  if (count < larger(kLeastGuessRows, kLeastRowsPerUnknown * d_)) return false;
  const double *targets = problem_.targets, unit = problem_.unit_share;
  const std::vector<WeightedRow> rows = vectorised([&](auto) {
    return with_weights(problem_.sample_weights, [&](auto weight) {
      const double centre =
          unit * ranks.total_of(lane_sum(n, [=](int64_t i) { return weight(i) * targets[i]; }));
      const double spread = unit * ranks.total_of(lane_sum(n, [=](int64_t i) {
        return weight(i) * fabs(targets[i] - centre);
      }));
      const double even = 0.5 * count * unit, uneven = even / (spread + kTiny);
      return sample_rows(n, count, random_, [=](int64_t i) {
        return weight(i) * (even + uneven * fabs(targets[i] - centre));
      });
    });
  });
  std::vector<int32_t> features(d_);
  std::iota(features.begin(), features.end(), 0);
  const Submatrix submatrix(matrix, rows, features, team);
  const size_t m = rows.size();
  std::vector<double> norms(m), few_targets(m), weights(m), scores(m), duals(m),
      correlations(2 * d_ + 2);
  for (size_t r = 0; r < m; ++r) {
    norms[r] = problem_.squared_norms[rows[r].row];
    few_targets[r] = targets[rows[r].row];
    weights[r] = problem_.share(rows[r].row) * rows[r].weight;
  }
  Problem few = problem_;
  few.matrix = submatrix.matrix;
  few.squared_norms = norms.data();
  few.targets = few_targets.data();
  few.sample_weights = weights.data();
  few.unit_share = 1;
  few.others_rows = ranks.total_of(few.matrix.n_rows) - few.matrix.n_rows;
  few.others_stored = ranks.total_of(few.matrix.n_stored) - few.matrix.n_stored;
  Newton rough(few, random_.next());
  const PrimalState state{point, scores.data(), duals.data(), correlations.data()};
  rough.take_start(state, true, team);
  for (int step = 0; step < kMostGuessSteps && rough.gain_ > kLeastGuessGain; ++step) {
    rough.find_direction(state, 0, team);
    rough.move(state, team);
  }
  rows_read_ += rough.rows_read_ + rough.hessian_.rows_read;
  return true;
}

}  // namespace isample

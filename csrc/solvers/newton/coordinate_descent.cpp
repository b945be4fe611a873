#include "problem/loops.h"
#include "sampling/draws.h"
#include "solvers/newton/direction.h"
#include "solvers/newton/quadratic_models.h"

namespace isample {
namespace {

bool has_rare_feature(const Submatrix& submatrix) {
  std::vector<int64_t> counts(submatrix.matrix.n_features);
  visit_rows_of<double>(submatrix.matrix, [&](auto rows) {
    for (int64_t r = 0; r < submatrix.matrix.n_rows; ++r) {
      const auto row = rows[r];
      for (int64_t k = 0; k < row.size; ++k) counts[row.column(k)] += row.values[k] != 0;
    }
  });
  return std::any_of(counts.begin(), counts.end(),
                     [](int64_t count) { return count < kRareFeatureCount; });
}

double copied_per_row(const Matrix& matrix, double features) {
  return smaller(features, 1.0 * matrix.n_stored / matrix.n_rows);
}

class CoordinateDescent : public Direction {
 public:
  CoordinateDescent(const Problem& problem, uint64_t seed)
      : problem_(problem), d_(problem.matrix.n_features), random_(seed, 1) {}

  void find(const StepContext& context, Hessian& hessian, double* out, Team& team) override {
    hessian.update(context.duals, team);
    choose_features(context);
    const double count = sample_size(context);
    const bool sampled = count < hessian.n_curved();
    if (sampled && (context.misjudged || hessian.is_uneven())) hessian.equilibrate(team);
    sample_ = hessian.sample(count);
    const Submatrix submatrix(problem_.matrix, sample_, features_, team);
    whole_diagonal_.clear();
    if (sampled && has_rare_feature(submatrix)) {
      whole_diagonal_.resize(d_ + 1);
      hessian.find_diagonal(whole_diagonal_.data(), team);
    }
    std::fill_n(out, d_ + 1, 0.0);
    solve(submatrix, context, out, team);
  }

 private:
  double sample_size(const StepContext& context) {
    if (context.misjudged)
      rows_per_feature_ = smaller(kSampleGrowth * rows_per_feature_, kMostRowsPerFeature);
    const double size = features_.size() + kExtraFeatures;
    const double wanted = (context.far ? 1 : kNearSampleFactor) * rows_per_feature_ * size;
    const double room = kMostCopiedEntries / copied_per_row(problem_.matrix, size);
    return smaller(wanted, larger(kLeastRowsPerUnknown * size, room));
  }

  // Columns are quicker to set up. The Gram matrix is bought once they have used up its price,
  // or at once if the last direction's sweeps would have.
  void solve(const Submatrix& submatrix, const StepContext& context, double* out, Team& team) {
    const Matrix& few = submatrix.matrix;
    const auto descend_on = [&](auto model, double budget) {
      const double sweeps = clip(budget / model.cost_of_sweep(few), kLeastSweeps, kMostSweeps);
      return vectorised<false>([&](auto) { return descend(model, context, sweeps, out, team); });
    };
    const double budget = kPassesForSweeps * pass_cost(problem_.matrix) + kLeastWorkForSweeps;
    const double by_gram = GramModel::cost_of_sweep(few),
                 by_columns = ColumnModel::cost_of_sweep(few);
    const bool gram_pays =
        few.n_features <= kMostGramFeatures && kGramAdvantage * by_gram < by_columns;
    const double price =
        few.n_rows * Gram::cost_per_row(few, Precision::float64) + kTypicalSweeps * by_gram;
    const bool columns_may_do =
        !gram_pays || (sweeps_ + kSweepsToSetUpColumns) * by_columns < price;
    if (few.sparse && columns_may_do) {
      const bool done =
          descend_on(ColumnModel(submatrix, sample_, team), gram_pays ? price : budget);
      if (done || !gram_pays) return;
    }
    descend_on(GramModel(submatrix, sample_, team), budget);
  }

  // The working set: the non-zero weights, and those of the others with the largest gradients.
  void choose_features(const StepContext& context) {
    features_.clear();
    std::vector<int32_t> joining;
    for (int64_t j = 0; j < d_; ++j) {
      if (context.point[j] != 0) {
        features_.push_back(j);
      } else if (fabs(context.negative_gradient[j]) > kJoiningGradient * problem_.l1) {
        joining.push_back(j);
      }
    }
    const size_t room = std::min<size_t>(joining.size(), features_.size() + kJoiningFeatures);
    std::nth_element(
        joining.begin(), joining.begin() + room, joining.end(), [&](int32_t a, int32_t b) {
          return fabs(context.negative_gradient[a]) > fabs(context.negative_gradient[b]);
        });
    features_.insert(features_.end(), joining.begin(), joining.begin() + room);
    std::sort(features_.begin(), features_.end());
  }

  // Goes on from the direction in `out`. Returns whether it has converged.
  template <class Model>
  bool descend(Model& model, const StepContext& context, double most_sweeps, double* out,
               Team& team) {
    const int64_t bias = features_.size(), count = bias + problem_.bias;
    const auto feature = [&](int64_t k) { return k < bias ? features_[k] : d_; };
    // What the model's diagonal lacks: l2, rare features, and a floor for rows without curvature.
    constexpr double kLeastCurvature = 1e-8;  // in units of the squared gradient
    std::vector<double> lacks(count), curvatures(count), weights(count);
    for (int64_t k = 0; k < count; ++k) {
      const int64_t j = feature(k);
      const double own = model.diagonal(k);
      const double least =
          larger(whole_diagonal_.empty() ? 0 : kRareShareOfDiagonal * whole_diagonal_[j],
                 kLeastCurvature * square(context.negative_gradient[j]) + kTiny);
      lacks[k] = larger(least - own, 0) + (k < bias ? problem_.l2 : 0);
      curvatures[k] = own + lacks[k];
      weights[k] = context.point[j] + out[j];
      if (out[j] != 0) model.move(k, out[j]);
    }
    std::vector<int32_t> order(count);
    std::iota(order.begin(), order.end(), 0);
    double gained = 0;
    for (int64_t k = 0; k < count; ++k) gained += out[feature(k)] * model.product(k);
    bool done = false;
    for (sweeps_ = 1; !done && sweeps_ <= most_sweeps; ++sweeps_) {
      shuffle_quickly(order.data(), count, random_);
      double gain = 0;
      for (const int32_t k : order) {
        const int64_t j = feature(k);
        const double moved = weights[k] - context.point[j];
        const double negative_gradient =
            context.negative_gradient[j] - model.product(k) - lacks[k] * moved;
        const double next = soft_threshold(curvatures[k] * weights[k] + negative_gradient,
                                           k < bias ? problem_.l1 : 0) /
                            curvatures[k];
        if (next == weights[k]) continue;
        model.move(k, next - weights[k]);
        gain += curvatures[k] * square(next - weights[k]);
        weights[k] = next;
      }
      gained += gain;
      team.poll();
      done =
          !(sweeps_ * gain > (context.closing ? kClosingSweepTolerance : kSweepTolerance) * gained);
    }
    for (int64_t k = 0; k < count; ++k) out[feature(k)] = weights[k] - context.point[feature(k)];
    return done;
  }

  Problem problem_;
  int64_t d_;
  Random random_;
  std::vector<int32_t> features_;
  std::vector<double> whole_diagonal_;  // empty unless the sample has a rare feature
  double rows_per_feature_ = kRowsPerFeature;
  double sweeps_ = kTypicalSweeps / 2;  // of the last direction
};

}  // namespace

std::unique_ptr<Direction> coordinate_direction(const Problem& problem, uint64_t seed) {
  return std::make_unique<CoordinateDescent>(problem, seed);
}

bool sample_fits(const Matrix& matrix, double features) {
  const double rows = smaller(matrix.n_rows, kNearSampleFactor * kRowsPerFeature * features);
  return rows * copied_per_row(matrix, features) <= kMostCopiedEntries;
}

}  // namespace isample

#include "cpu/direction.h"
#include "cpu/draws.h"
#include "cpu/row_ops.h"

namespace isample {
namespace {

constexpr double kMostCopied = 8e6;

// Both models give entries of H v as v changes, for the Hessian H of some weighted rows and their
// bias. This one holds H itself, which suits few features.
class GramModel {
 public:
  GramModel(const Excerpt& excerpt, const std::vector<WeightedRow>& rows, Team& team)
      : size_(excerpt.matrix.n_features + 1), products_(size_) {
    std::vector<WeightedRow> renumbered = rows;
    for (size_t r = 0; r < rows.size(); ++r) renumbered[r].row = r;
    gram_.build(excerpt.matrix, renumbered, team);
    gram_.mirror(size_);
  }

  static double cost_of_pass(const Matrix& excerpt) { return square(excerpt.n_features + 40) / 8; }

  double diagonal(int64_t k) const { return gram_.row(k)[k]; }
  double product(int64_t k) const { return products_[k]; }
  void move(int64_t k, double change) {
    add_scaled(DenseRow<double>{gram_.row(k), size_}, change, products_.data());
  }

 private:
  int64_t size_;
  Gram gram_;
  std::vector<double> products_;
};

// This one holds the columns, times the roots of the rows' weights.
class ColumnModel {
 public:
  ColumnModel(const Excerpt& excerpt, const std::vector<WeightedRow>& rows, Team&)
      : values_(excerpt.matrix.n_stored + rows.size()),
        owners_(excerpt.matrix.n_stored + rows.size()),
        offsets_(excerpt.matrix.n_features + 2),
        scores_(rows.size() + 1) {
    const auto source = excerpt.sparse_rows();
    const int64_t bias = excerpt.matrix.n_features;
    for (int64_t k = 0; k < source.n_stored; ++k) ++offsets_[source.columns[k] + 1];
    offsets_[bias + 1] = rows.size();
    std::partial_sum(offsets_.begin(), offsets_.end(), offsets_.begin());
    std::vector<int32_t> places = offsets_;
    const auto put = [&](int64_t column, int32_t owner, double value) {
      owners_[places[column]] = owner;
      values_[places[column]++] = value;
    };
    for (size_t r = 0; r < rows.size(); ++r) {
      const auto row = source[r];
      const double root = std::sqrt(rows[r].weight);
      for (int64_t k = 0; k < row.size; ++k) put(row.column(k), r, root * row.values[k]);
      put(bias, r, root);
    }
    columns_ = {values_.data(), owners_.data(), offsets_.data(), offsets_.back()};
  }

  static double cost_of_pass(const Matrix& excerpt) {
    return 2.0 * excerpt.n_stored + 30.0 * excerpt.n_features;
  }

  double diagonal(int64_t k) const {
    const auto column = columns_[k];
    return lane_sum(column.size, [&](int64_t r) { return square(column.values[r]); });
  }
  double product(int64_t k) const { return dot(columns_[k], scores_.data()); }
  void move(int64_t k, double change) { add_scaled(columns_[k], change, scores_.data()); }

 private:
  Buffer<double> values_;
  Buffer<int32_t> owners_;
  std::vector<int32_t> offsets_;
  SparseRows<double, int32_t> columns_;
  std::vector<double> scores_;
};

bool has_rare_feature(const Excerpt& excerpt) {
  constexpr int64_t kRare = 10;
  std::vector<int64_t> counts(excerpt.matrix.n_features);
  visit_rows_of<double>(excerpt.matrix, [&](auto rows) {
    for (int64_t r = 0; r < excerpt.matrix.n_rows; ++r) {
      const auto row = rows[r];
      for (int64_t k = 0; k < row.size; ++k) counts[row.column(k)] += row.values[k] != 0;
    }
  });
  return std::any_of(counts.begin(), counts.end(), [](int64_t count) { return count < kRare; });
}

class Coordinates : public Direction {
 public:
  Coordinates(const Problem& problem, uint64_t seed)
      : problem_(problem), d_(problem.matrix.n_features), random_(seed, 1) {}

  void find(const Footing& footing, Hessian& hessian, double* out, Team& team) override {
    const Matrix& matrix = problem_.matrix;
    hessian.update(footing.duals, team);
    choose_features(footing);
    if (footing.misjudged) rows_per_feature_ = smaller(1.5 * rows_per_feature_, 100);
    // Near the optimum, the sample's error is what limits a step's gain.
    const double size = features_.size() + 50,
                 entries_per_row = smaller(size, 1.0 * matrix.n_stored / matrix.n_rows);
    const double count = smaller((footing.far ? 1 : 5) * rows_per_feature_ * size,
                                 larger(10 * size, kMostCopied / entries_per_row));
    if (count < hessian.n_curved() && (footing.misjudged || hessian.is_uneven()))
      hessian.even_out_features(team);
    const std::vector<WeightedRow>& rows = sample_ = hessian.sample(count);
    const Excerpt excerpt(matrix, rows, features_, team);
    std::vector<double> whole_diagonal;
    if (count < hessian.n_curved() && has_rare_feature(excerpt)) {
      whole_diagonal.resize(d_ + 1);
      hessian.find_diagonal(whole_diagonal.data(), team);
    }
    std::fill_n(out, d_ + 1, 0.0);
    const auto descend_on = [&](auto model, double budget) {
      const double passes = smaller(budget / model.cost_of_pass(excerpt.matrix), 2000);
      return vectorised<false>(
          [&](auto) { return descend(model, footing, whole_diagonal, passes, out, team); });
    };
    // Columns are quicker to set up. The Gram matrix is bought once they have used up its price.
    const Matrix& few = excerpt.matrix;
    const double budget = 20 * (pass_cost(matrix) + 10 * kCostOfCalls);
    const bool gram_pays =
        !few.sparse || (few.n_features <= Gram::kMostFeatures &&
                        3 * GramModel::cost_of_pass(few) < ColumnModel::cost_of_pass(few));
    const double price = few.n_rows * Gram::cost_per_row(few) + 20 * GramModel::cost_of_pass(few);
    if (few.sparse && !(gram_pays && price < (last_passes_ + 3) * ColumnModel::cost_of_pass(few))) {
      const bool done = descend_on(ColumnModel(excerpt, rows, team), gram_pays ? price : budget);
      if (done || !gram_pays) return;
    }
    descend_on(GramModel(excerpt, rows, team), budget);
  }

 private:
  // The non-zero ones, and those of the others that the loss pulls at most.
  void choose_features(const Footing& footing) {
    features_.clear();
    std::vector<int32_t> eager;
    for (int64_t j = 0; j < d_; ++j) {
      if (footing.point[j] != 0) {
        features_.push_back(j);
      } else if (fabs(footing.downhill[j]) > 0.9 * problem_.l1) {
        eager.push_back(j);
      }
    }
    const size_t room = std::min<size_t>(eager.size(), features_.size() + 200);
    std::nth_element(eager.begin(), eager.begin() + room, eager.end(), [&](int32_t a, int32_t b) {
      return fabs(footing.downhill[a]) > fabs(footing.downhill[b]);
    });
    features_.insert(features_.end(), eager.begin(), eager.begin() + room);
    std::sort(features_.begin(), features_.end());
  }

  // Goes on from the direction in `out`. Returns whether it has converged.
  template <class Model>
  bool descend(Model& model, const Footing& footing, const std::vector<double>& whole_diagonal,
               double most_passes, double* out, Team& team) {
    const int64_t bias = features_.size(), count = bias + problem_.bias;
    const auto feature = [&](int64_t k) { return k < bias ? features_[k] : d_; };
    // What the model's diagonal lacks: l2, rare features, and a floor for rows without curvature.
    std::vector<double> lacks(count), curvatures(count), weights(count);
    for (int64_t k = 0; k < count; ++k) {
      const int64_t j = feature(k);
      const double own = model.diagonal(k);
      const double least = larger(whole_diagonal.empty() ? 0 : 0.7 * whole_diagonal[j],
                                  1e-8 * square(footing.downhill[j]) + kTiny);
      lacks[k] = larger(least - own, 0) + (k < bias ? problem_.l2 : 0);
      curvatures[k] = own + lacks[k];
      weights[k] = footing.point[j] + out[j];
      if (out[j] != 0) model.move(k, out[j]);
    }
    std::vector<int32_t> order(count);
    std::iota(order.begin(), order.end(), 0);
    double gained = 0;
    for (int64_t k = 0; k < count; ++k) gained += out[feature(k)] * model.product(k);
    bool done = false;
    for (last_passes_ = 1; !done && last_passes_ <= larger(most_passes, 5); ++last_passes_) {
      shuffle_quickly(order.data(), count, random_);
      double gain = 0;
      for (const int32_t k : order) {
        const int64_t j = feature(k);
        const double moved = weights[k] - footing.point[j];
        const double downhill = footing.downhill[j] - model.product(k) - lacks[k] * moved;
        const double next =
            shrink(curvatures[k] * weights[k] + downhill, k < bias ? problem_.l1 : 0) /
            curvatures[k];
        if (next == weights[k]) continue;
        model.move(k, next - weights[k]);
        gain += curvatures[k] * square(next - weights[k]);
        weights[k] = next;
      }
      gained += gain;
      team.poll();
      done = !(last_passes_ * gain > (footing.closing ? 1e-4 : 0.02) * gained);
    }
    for (int64_t k = 0; k < count; ++k) out[feature(k)] = weights[k] - footing.point[feature(k)];
    return done;
  }

  Problem problem_;
  int64_t d_;
  Random random_;
  std::vector<int32_t> features_;
  double rows_per_feature_ = 15, last_passes_ = 10;
};

}  // namespace

std::unique_ptr<Direction> coordinate_direction(const Problem& problem, uint64_t seed) {
  return std::make_unique<Coordinates>(problem, seed);
}

}  // namespace isample

// Two ways to give entries of H v as v changes, for the Hessian H of some weighted rows and their
// bias.
#pragma once

#include "problem/rows/row_ops.h"
#include "solvers/newton/gram.h"
#include "solvers/newton/tuning.h"

namespace isample {

// Holds H itself, which suits few features.
class GramModel {
 public:
  GramModel(const Submatrix& submatrix, const std::vector<WeightedRow>& rows, Team& team)
      : size_(submatrix.matrix.n_features + 1), products_(size_) {
    std::vector<WeightedRow> renumbered = rows;
    for (size_t r = 0; r < rows.size(); ++r) renumbered[r].row = r;
    gram_.build(submatrix.matrix, renumbered, Precision::float64, team);
    gram_.mirror(size_);
  }

  static double cost_of_sweep(const Matrix& submatrix) {
    return square(submatrix.n_features + kGramSweepPadding) / kGramEntriesPerWork;
  }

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

// Holds the columns, times the roots of the rows' weights.
class ColumnModel {
 public:
  ColumnModel(const Submatrix& submatrix, const std::vector<WeightedRow>& rows, Team&)
      : values_(submatrix.matrix.n_stored + rows.size()),
        owners_(submatrix.matrix.n_stored + rows.size()),
        offsets_(submatrix.matrix.n_features + 2),
        scores_(rows.size() + 1) {
    const auto source = submatrix.sparse_rows();
    const int64_t bias = submatrix.matrix.n_features;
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

  static double cost_of_sweep(const Matrix& submatrix) {
    return 2.0 * submatrix.n_stored + kCostOfColumn * submatrix.n_features;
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

}  // namespace isample

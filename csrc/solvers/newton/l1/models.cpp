#include "solvers/newton/l1/models.h"

#include "solvers/newton/l1/tuning.h"

namespace isample {

GramModel::GramModel(const Matrix& matrix, const std::vector<WeightedRow>& rows,
                     Precision precision, Team& team, const std::vector<int32_t>* features)
    : size_(features ? features->size() : matrix.n_features) {
  state.resize(size_);
  gram_.build(matrix, rows, precision, team, features);
  gram_.mirror(size_ + 1);
}

double GramModel::cost_of_feature(int64_t) const {
  return kCostOfCoordinate + size_ / kGramEntriesPerWork;
}

ColumnModel::ColumnModel(const Submatrix& submatrix)
    : state(submatrix.matrix.n_rows + 1),
      values_(submatrix.matrix.n_stored),
      weighted_(submatrix.matrix.n_stored + 4),
      owners_(submatrix.matrix.n_stored),
      offsets_(submatrix.matrix.n_features + 1),
      weights_(submatrix.matrix.n_rows + 1) {
  const Matrix& source = submatrix.matrix;
  visit_rows_of<double>(source, [&](auto rows) {
    if constexpr (decltype(rows)::kDense) {
      std::fill(offsets_.begin() + 1, offsets_.end(), source.n_rows);
    } else {
      for (int64_t k = 0; k < source.n_stored; ++k) ++offsets_[rows.columns[k] + 1];
    }
    std::partial_sum(offsets_.begin(), offsets_.end(), offsets_.begin());
    std::vector<int32_t> places = offsets_;
    for (int64_t r = 0; r < source.n_rows; ++r) {
      const auto row = rows[r];
      for (int64_t k = 0; k < row.size; ++k) {
        const int32_t place = places[row.column(k)]++;
        owners_[place] = r;
        values_[place] = row.values[k];
      }
    }
  });
  columns_ = {values_.data(), owners_.data(), offsets_.data(), offsets_.back()};
  // A column's last quad runs into the next column, whose entries must be finite.
  std::fill_n(weighted_.data(), source.n_stored + 4, 0.0);
}

void ColumnModel::weigh(const std::vector<WeightedRow>& rows) {
  total_weight_ = 0;
  for (size_t r = 0; r < rows.size(); ++r) total_weight_ += weights_[r] = rows[r].weight;
  curvatures_.assign(offsets_.size() - 1, {-1, 0});
}

double ColumnModel::cost_of_feature(int64_t k) const {
  return kCostOfCoordinate + kCostOfColumnEntry * count(k);
}

Curvatures ColumnModel::prepare(int64_t k) {
  if (curvatures_[k].own >= 0) return curvatures_[k];
  const auto column = columns_[k];
  double *weighted = weighted_.data() + offsets_[k], own = 0, with_bias = 0;
  for (int64_t e = 0; e < column.size; ++e) {
    const double x = weighted[e] = weights_[column.columns[e]] * column.values[e];
    own += x * column.values[e];
    with_bias += x;
  }
  return curvatures_[k] = {own, with_bias};
}

}  // namespace isample

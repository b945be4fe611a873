// Two ways to give entries of H v as v changes, for the Hessian H of some weighted rows and some
// features. Features are numbered by their place in the model's list, and the bias follows them.
#pragma once

#include "problem/rows/row_ops.h"
#include "solvers/newton/gram.h"
#include "solvers/newton/l1/support_factor.h"

namespace isample {

// A feature's entries of H: with itself, and with the bias.
struct Curvatures {
  double own, with_bias;
};

// Holds H itself, which suits dense rows and few features.
class GramModel {
 public:
  // As Gram::build.
  GramModel(const Matrix& matrix, const std::vector<WeightedRow>& rows, Precision precision,
            Team& team, const std::vector<int32_t>* features = nullptr);

  double rounding() const { return gram_.rounding(); }
  double cost_of_feature(int64_t k) const;
  double bias_curvature() const { return entry(size_, size_); }
  Curvatures prepare(int64_t k) const { return {entry(k, k), entry(k, size_)}; }
  double entry(int64_t j, int64_t k) const { return gram_.row(j)[k]; }

  double product(int64_t k) const { return state[k]; }
  void move(int64_t k, double change) {
    add_scaled(DenseRow<double>{gram_.row(k), size_}, change, state.data());
  }

  std::vector<double> state;  // H v
  SupportFactor factor;       // for descent.h, and good for as long as H is

 private:
  int64_t size_;
  Gram gram_;
};

// Holds the features' columns, and takes new weights for the same rows.
class ColumnModel {
 public:
  explicit ColumnModel(const Submatrix& submatrix);

  void weigh(const std::vector<WeightedRow>& rows);
  int64_t count(int64_t k) const { return columns_[k].size; }

  double rounding() const { return 1e-14; }
  double cost_of_feature(int64_t k) const;
  double bias_curvature() const { return total_weight_; }
  // Call it after `weigh`, for each feature that will be used.
  Curvatures prepare(int64_t k);

  double product(int64_t k) const {
    auto column = columns_[k];
    column.values = weighted_.data() + offsets_[k];
    return dot(column, state.data());
  }
  void move(int64_t k, double change) { add_scaled(columns_[k], change, state.data()); }

  std::vector<double> state;  // the rows' scores under v

 private:
  Buffer<double> values_, weighted_;
  Buffer<int32_t> owners_;
  std::vector<int32_t> offsets_;
  SparseRows<double, int32_t> columns_;
  std::vector<double> weights_;
  std::vector<Curvatures> curvatures_;  // `own` is negative until they are known
  double total_weight_ = 0;
};

}  // namespace isample

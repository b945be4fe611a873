// A working copy of the iterate for dense rows, with a row of the panel for each output.
#pragma once

#include "problem/outputs/panel.h"
#include "runtime/isa.h"
#include "solvers/sdca/proximal_term.h"

namespace isample {

// It holds some of the features, and not the bias. Each feature is multiplied by the root of its
// step factor and divided by the rows' `length`, which keeps all numbers within float32's range.
template <class Value>
class DenseIterate {
 public:
  DenseIterate(const Problem& problem, const Coupling& coupling, double* iterate, Span features,
               double length)
      : v(problem.outputs, features.size()),
        matrix_(problem.matrix),
        outputs_(problem.outputs),
        features_(features),
        iterate_(iterate + features.begin * outputs_),
        scales_(features.size()),
        units_(features.size()),
        thresholded_(coupling.threshold > 0) {
    if (thresholded_) {
      weights_ = Panel<Value>(outputs_, features.size());
      thresholds_ = Panel<Value>(1, features.size());
    }
    for (int64_t j = 0; j < features.size(); ++j) {
      const double root = std::sqrt(coupling.factor(features.begin + j));
      scales_[j] = root / length;
      units_[j] = root * length;
      if (thresholded_) thresholds_[0][j] = units_[j] * coupling.threshold;
      for (int64_t k = 0; k < outputs_; ++k) v[k][j] = units_[j] * iterate_[j * outputs_ + k];
    }
    for (int64_t k = 0; k < outputs_; ++k) update_weights(k);
  }

  const Panel<Value>& weights() const { return thresholded_ ? weights_ : v; }

  void copy_row(int64_t i, Value* out) const {
    Products<Value>::copy_row(matrix_, i, features_, scales_.data(), out);
  }

  // After a change to v[k].
  void update_weights(int64_t k) const {
    if (!thresholded_) return;
    vectorised([from = v[k], to = weights_[k], limits = thresholds_[0], count = v.length](auto) {
#pragma omp simd
      for (int64_t j = 0; j < count; ++j) {
        const Value capped = from[j] < limits[j] ? from[j] : limits[j];
        to[j] = from[j] - (capped > -limits[j] ? capped : -limits[j]);
      }
    });
  }

  // Adds its moves to the iterate, which so keeps the digits that the copy lacks.
  void hand_back() const {
    for (int64_t j = 0; j < features_.size(); ++j) {
      const double inverse = 1 / units_[j];
      for (int64_t k = 0; k < outputs_; ++k) {
        double& entry = iterate_[j * outputs_ + k];
        entry += inverse * (double{v[k][j]} - Value(units_[j] * entry));
      }
    }
  }

  Panel<Value> v;

 private:
  const Matrix& matrix_;
  int64_t outputs_;
  Span features_;
  double* iterate_;
  std::vector<double> scales_, units_;  // for an entry of a row, and of the iterate
  bool thresholded_;
  Panel<Value> weights_, thresholds_;
};

}  // namespace isample

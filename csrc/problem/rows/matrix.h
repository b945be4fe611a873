// Views of the caller's matrix, for the CPU and CUDA. Loops see rows, never layouts.
#pragma once

#include <cstdint>

#include "runtime/scalar_math.h"

namespace isample {

// Written in place of a row's squared norm, worst last.
constexpr double kUnsortedRow = -1, kColumnOutOfRange = -2, kBrokenOffsets = -3;

template <class Value>
struct DenseRow {
  static constexpr bool kDense = true;
  const Value* values;
  int64_t size;
  const double* means = nullptr;    // to be subtracted
  const Value* upcoming = nullptr;  // a row that the CPU should fetch while it reads this one
  ISAMPLE_SHARED int64_t column(int64_t k) const { return k; }
  ISAMPLE_SHARED double entry(int64_t k) const { return means ? values[k] - means[k] : values[k]; }
};

template <class Value, class Index>
struct SparseRow {
  static constexpr bool kDense = false;
  const Value* values;
  const Index* columns;
  int64_t size;
  bool followed;  // by at least 4 valid entries, which a vector load may run into
  ISAMPLE_SHARED int64_t column(int64_t k) const { return columns[k]; }
  ISAMPLE_SHARED double entry(int64_t k) const { return values[k]; }

  // 0 if entry k is sound.
  ISAMPLE_SHARED double fault(int64_t k, int64_t n_features) const {
    if (columns[k] < 0 || columns[k] >= n_features) return kColumnOutOfRange;
    return k > 0 && columns[k] <= columns[k - 1] ? kUnsortedRow : 0;
  }
};

template <class Value>
struct DenseRows {
  static constexpr bool kDense = true;
  const Value* values;
  int64_t width, stride;
  const double* means;
  ISAMPLE_SHARED DenseRow<Value> operator[](int64_t i) const {
    return {values + i * stride, width, means};
  }
};

template <class Value, class Index>
struct SparseRows {
  static constexpr bool kDense = false;
  const Value* values;
  const Index* columns;
  const Index* offsets;
  int64_t n_stored;
  ISAMPLE_SHARED SparseRow<Value, Index> operator[](int64_t i) const {
    const int64_t begin = offsets[i], end = offsets[i + 1];
    return {values + begin, columns + begin, end - begin, end + 4 <= n_stored};
  }

  ISAMPLE_SHARED bool has_broken_offsets(int64_t i) const {
    return offsets[i] < 0 || offsets[i + 1] < offsets[i] || offsets[i + 1] > n_stored;
  }
};

struct Packed;

// A matrix of any supported layout. `columns` and `offsets` matter only if it is sparse.
struct Matrix {
  const void *values, *columns, *offsets;
  int64_t n_rows, n_features, n_stored, stride;
  bool sparse, double_values, long_indices;
  const Packed* packed;  // or null; see packed.h
  // Or null. They are subtracted from each dense row as it is read. Taking them out of the sums
  // afterwards would lose as many digits as an offset has.
  const double* means;
};

template <class Value, class Visitor>
auto visit_rows_of(const Matrix& m, Visitor&& visitor) {
  const auto* values = static_cast<const Value*>(m.values);
  const auto sparse = [&](auto index) {
    using Index = decltype(index);
    return visitor(SparseRows<Value, Index>{values, static_cast<const Index*>(m.columns),
                                            static_cast<const Index*>(m.offsets), m.n_stored});
  };
  if (!m.sparse) return visitor(DenseRows<Value>{values, m.n_features, m.stride, m.means});
  return m.long_indices ? sparse(int64_t{}) : sparse(int32_t{});
}

template <class Visitor>
auto visit_rows(const Matrix& m, Visitor&& visitor) {
  return m.double_values ? visit_rows_of<double>(m, visitor) : visit_rows_of<float>(m, visitor);
}

}  // namespace isample

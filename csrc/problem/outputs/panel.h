// Dense rows, copied so that their products with many outputs run at the pace of a matrix product.
#pragma once

#include "problem/rows/matrix.h"
#include "runtime/buffer.h"
#include "runtime/team.h"

namespace isample {

// The products work on tiles of this many rows of their first and second panel.
constexpr int64_t kTileOfRows = 4, kTileOfOutputs = 5;

// Rows that start on cache lines. They, and their number, are padded with zeros to whole tiles.
template <class Value>
class Panel {
 public:
  Panel() = default;
  Panel(int64_t count, int64_t entries)
      : length((entries + kLine - 1) / kLine * kLine),
        pitch(length | kLine),  // an odd number of lines spreads the rows over the cache's sets
        values_((count + kTileOfOutputs) * pitch) {
    std::fill_n(values_.data(), (count + kTileOfOutputs) * pitch, 0);
  }

  Value* operator[](int64_t r) const { return values_.data() + r * pitch; }

  static constexpr int64_t kLine = 64 / sizeof(Value);
  int64_t length = 0, pitch = 0;

 private:
  Buffer<Value> values_;
};

// The rows that will be copied next. A product fetches them a line at a time, as it goes.
struct Upcoming {
  const char* const* row = nullptr;
  const char* const* end = nullptr;
  int64_t bytes = 0, fetched = 0;
};

// Where some features of a dense row lie.
inline const char* start_of(const Matrix& matrix, int64_t i, Span features) {
  return static_cast<const char*>(matrix.values) +
         (i * matrix.stride + features.begin) * (matrix.double_values ? 8 : 4);
}

inline Upcoming upcoming_rows(const Matrix& matrix, Span features, const char* const* starts,
                              int64_t count) {
  return {starts, starts + count, features.size() * (matrix.double_values ? 8 : 4) + 63};
}

// These are compiled for float and double.
template <class Value>
struct Products {
  // Some `features` of dense row i, times their `scales` if there are any.
  static void copy_row(const Matrix& matrix, int64_t i, Span features, const double* scales,
                       Value* out);

  // out[r][k] = rows[r] . others[k]. If the two are one panel, only for k < r. `out` needs room for
  // a tile more than n_others.
  static void multiply(const Panel<Value>& rows, int64_t n_rows, const Panel<Value>& others,
                       int64_t n_others, const Panel<Value>& out, Upcoming& upcoming);

  // sums[k] += sum_r factors[r][k] rows[r]. `factors` needs the same room, filled with zeros.
  static void add_multiples(const Panel<Value>& rows, int64_t n_rows, const Panel<Value>& factors,
                            const Panel<Value>& sums, int64_t n_sums, Upcoming& upcoming);

  // The same two for the first row alone, and the `listed` others.
  static void multiply_listed(const Panel<Value>& rows, const Panel<Value>& others,
                              const int32_t* listed, int64_t count, double* out,
                              Upcoming& upcoming);
  static void add_to_listed(const Panel<Value>& rows, const Value* factors,
                            const Panel<Value>& sums, const int32_t* listed, int64_t count);
};

}  // namespace isample

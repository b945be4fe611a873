// The operations on one row that all CPU loops are built from. Sums are in float64.
#pragma once

#include <algorithm>
#include <utility>

#include "cpu/isa.h"
#include "cpu/packed.h"
#include "cpu/team.h"
#include "losses.h"
#include "rows.h"

namespace isample {

// By default into the second-level cache, which can wait for more lines at once than the first.
template <bool nearest = false>
void prefetch_line([[maybe_unused]] const void* address) {
#ifndef ISAMPLE_NO_PREFETCH  // which a benchmark sets
  __builtin_prefetch(address, 0, nearest ? 3 : 2);
#endif
  // GCC deletes calls to a function that does nothing but prefetch.
  asm volatile("");
}

// The sum of term(k) over [0, size), in lanes that fill the vector registers. `upcoming` is an
// array as long, fetched along the way: a burst of prefetches would mostly be dropped.
template <class Term, class Value = char>
double lane_sum(int64_t size, const Term& term, const Value* upcoming = nullptr) {
  int64_t k = 0;
  double eight[8] = {}, four[4], rest = 0;
  if (size >= 64) {
    double lanes[32] = {};
    for (; k + 32 <= size; k += 32) {
      for (int64_t line = 0; upcoming && line < 32; line += 64 / sizeof(Value))
        prefetch_line(upcoming + k + line);
#pragma omp simd
      for (int lane = 0; lane < 32; ++lane) lanes[lane] += term(k + lane);
    }
#pragma omp simd
    for (int lane = 0; lane < 8; ++lane)
      eight[lane] = (lanes[lane] + lanes[lane + 8]) + (lanes[lane + 16] + lanes[lane + 24]);
  }
  for (; k + 8 <= size; k += 8) {
    if (upcoming) prefetch_line(upcoming + k + 7);
#pragma omp simd
    for (int lane = 0; lane < 8; ++lane) eight[lane] += term(k + lane);
  }
  for (; k < size; ++k) rest += term(k);
#pragma omp simd
  for (int lane = 0; lane < 4; ++lane) four[lane] = eight[lane] + eight[lane + 4];
  return ((four[0] + four[2]) + (four[1] + four[3])) + rest;
}

// Sparse rows go four entries at a time, loading weights one by one: gather instructions are
// slower.
template <class T>
using Four __attribute__((vector_size(4 * sizeof(T)))) = T;
using Quad = Four<double>;

template <class Value>
void load_quad(const Value* x, Quad& out) {
  if constexpr (std::is_integral_v<Value>) {
    // A count is the mantissa of 2^52 plus itself. Compilers convert integers one at a time.
    out = Quad(Four<uint64_t>{x[0], x[1], x[2], x[3]} | same_bits<uint64_t>(0x1p52)) - 0x1p52;
  } else {
    out = Quad{x[0], x[1], x[2], x[3]};
  }
}

template <class Vector, class Value>
void store_four(const Vector& x, Value* out) {
  memcpy(out, &x, sizeof x);
}

inline double total_of(const Quad& x) {
  using Pair = double __attribute__((vector_size(16)));
  const Pair sums = Pair{x[0], x[1]} + Pair{x[2], x[3]};
  return sums[0] + sums[1];
}

// Calls visit(columns, values) for every four entries. The last four run past the row's end,
// zeroed, as a scalar tail would mispredict.
template <class Value, class Index, class Visit>
void for_quads(const SparseRow<Value, Index>& row, const Visit& visit) {
  static constexpr double kMask[8] = {1, 1, 1, 1, 0, 0, 0, 0};
  Quad x = {}, mask = {};
  int64_t k = 0;
  for (; k + 4 < row.size; k += 4) {
    load_quad(row.values + k, x);
    visit(row.columns + k, x);
  }
  if (__builtin_expect(row.followed, true)) {
    load_quad(row.values + k, x);
    load_quad(kMask + 4 - (row.size - k), mask);
    return visit(row.columns + k, x * mask);
  }
  Value values[4] = {};
  Index columns[4] = {};
  std::copy(row.values + k, row.values + row.size, values);
  std::copy(row.columns + k, row.columns + row.size, columns);
  load_quad(values, x);
  visit(columns, x);
}

template <class Value, class Visit>
void for_quads(const PackedRow<Value>& row, const Visit& visit) {
  for (const auto* quad = row.quads; quad != row.quads + row.count; ++quad) {
    Quad x;
    load_quad(quad->values, x);
    visit(quad->columns, x);
  }
}

// That for_quads visits.
template <class Value, class Index>
int64_t most_entries(const SparseRow<Value, Index>& row) {
  return row.size + 4;
}

template <class Value>
int64_t most_entries(const PackedRow<Value>& row) {
  return 4 * row.count;
}

// With `shrunk`, the weights are those of v, soft-thresholded.
template <bool shrunk = false, class Row>
double dot(const Row& row, const double* v, double threshold = 0) {
  if constexpr (Row::kDense) {
    const auto term = [&](int64_t k) {
      return row.values[k] * (shrunk ? shrink(v[k], threshold) : v[k]);
    };
    return lane_sum(row.size, term, row.upcoming);
  } else {
    Quad sum = {};
    for_quads(row, [&](const auto* at, const Quad& x) {
      Quad weights = {v[at[0]], v[at[1]], v[at[2]], v[at[3]]};
      if constexpr (shrunk) {
        const Quad high = Quad{} + threshold, capped = weights < high ? weights : high;
        weights -= capped > -high ? capped : -high;
      }
      sum += x * weights;
    });
    return total_of(sum);
  }
}

// The sum of x_k^2 v_k.
template <class Row>
double scaled_squared_norm(const Row& row, const double* v) {
  if constexpr (Row::kDense) {
    return lane_sum(row.size, [&](int64_t k) { return square(row.values[k]) * v[k]; });
  } else {
    Quad sum = {};
    for_quads(row, [&](const auto* at, const Quad& x) {
      sum += x * x * Quad{v[at[0]], v[at[1]], v[at[2]], v[at[3]]};
    });
    return total_of(sum);
  }
}

// No other thread may use `out`: entries outside the row get rewritten with their own values.
template <class Index>
void add_quad(const Index* at, const Quad& x, double factor, double* __restrict out) {
  const int64_t a = at[0], b = at[1], c = at[2], d = at[3];
  const Quad sum = x * factor + Quad{out[a], out[b], out[c], out[d]};
  // Backwards, since a lane past the row's end may repeat one of the row's columns.
  out[d] = sum[3];
  out[c] = sum[2];
  out[b] = sum[1];
  out[a] = sum[0];
}

// With `squared`, it adds the squares of the row's entries.
template <bool squared = false, class Row>
void add_scaled(const Row& row, double factor, double* __restrict out) {
  if constexpr (Row::kDense) {
    for (int64_t k = 0; k < row.size; ++k)
      out[k] += factor * (squared ? square(row.values[k]) : row.values[k]);
  } else {
    for_quads(row, [&](const auto* at, const Quad& x) {
      add_quad(at, squared ? x * x : x, factor, out);
    });
  }
}

template <class Value>
void prefetch(const PackedRow<Value>& row) {
  for (int line = 0; line < 3; ++line)
    prefetch_line<true>(reinterpret_cast<const char*>(row.quads) + 64 * line);
}

// The first 24 entries without a loop, which is most of most sparse rows, and more up to `entries`.
template <class Row>
void prefetch(const Row& row, int64_t entries = 0) {
  const auto lines_of = [entries](const auto* start) {
    constexpr int64_t kPerLine = 64 / sizeof *start,
                      kAlways = (24 + kPerLine - 1) / kPerLine * kPerLine;
    for (int64_t k = 0; k < kAlways; k += kPerLine) prefetch_line(start + k);
    if (entries <= kAlways) return;
    for (int64_t k = kAlways; k < entries; k += kPerLine) prefetch_line(start + k);
  };
  lines_of(row.values);
  if constexpr (!Row::kDense) lines_of(row.columns);
}

// For a vector too long for the caches.
template <class Row>
void prefetch_weights(const Row& row, const double* w) {
  if constexpr (!Row::kDense) {
    for_quads(row, [&](const auto* at, const Quad&) {
      for (int lane = 0; lane < 4; ++lane) prefetch_line(w + at[lane]);
    });
  }
}

inline bool outgrows_cache(const Matrix& matrix) {
  return matrix.sparse && matrix.n_features > (1 << 19);
}

// Hands out the rows of a random `order`, and fetches what the coming steps will read, in stages
// that each need what the one before has fetched.
template <class Rows>
class Lookahead {
 public:
  Lookahead(const Matrix& matrix, Rows rows, const int32_t* order, int64_t first, int64_t count)
      : rows_(rows),
        order_(order),
        last_(count - 1),
        entries_(std::min<int64_t>(matrix.n_stored / matrix.n_rows + 8, kMostEntries)),
        far_(outgrows_cache(matrix)),
        next_(rows[order[first]]) {}

  // Call it for t = first, first + 1 and so on.
  template <class... PerRow>
  auto row(int64_t t, const double* weights, const PerRow*... per_row) {
    const int64_t distant = ahead(t + 20);
    if constexpr (!Rows::kDense) prefetch_line(rows_.offsets + distant);
    (prefetch_line(per_row + distant), ...);
    if (!Rows::kDense || entries_ < kMostEntries) {
      prefetch(rows_[ahead(t + 8)], entries_);
    } else if (t % 8 == 0) {
      // Finding a long row's pages stalls the processor, but it can look for several at once.
      for (int64_t k = t + 4; k < t + 12; ++k) {
        const auto row = rows_[ahead(k)];
        prefetch_line(row.values);
        prefetch_line(row.values + row.size - 1);
      }
    }
    if (far_) prefetch_weights(rows_[ahead(t + 3)], weights);
    if constexpr (Rows::kDense) next_.upcoming = rows_[ahead(t + 2)].values;
    // Knowing a row's length early shortens the misprediction at the end of its loops.
    return std::exchange(next_, rows_[ahead(t + 1)]);
  }

 private:
  static constexpr int64_t kMostEntries = 96;

  int64_t ahead(int64_t t) const { return order_[std::min(t, last_)]; }

  Rows rows_;
  const int32_t* order_;
  int64_t last_, entries_;
  bool far_;
  decltype(rows_[0]) next_;
};

// The time to read one row, in multiplications of a sparse row.
inline double row_cost(const Matrix& matrix) {
  return 10 + (matrix.sparse ? 1.0 : 0.25) * matrix.n_stored / std::max<int64_t>(matrix.n_rows, 1);
}

inline double pass_cost(const Matrix& matrix) { return row_cost(matrix) * matrix.n_rows; }

// Runs kernel(rows) with a view of the caller's rows, in the widest vector code that helps.
template <class Kernel>
auto with_given_rows(const Matrix& matrix, const Kernel& kernel) {
  return visit_rows(matrix, [&](auto rows) {
    return vectorised<decltype(rows)::kDense>([=](auto) { return kernel(rows); });
  });
}

template <class Kernel>
auto with_packed_rows(const Matrix& matrix, const Kernel& kernel) {
  return matrix.packed->visit(
      [&](auto rows) { return vectorised<false>([=](auto) { return kernel(rows); }); });
}

template <class Kernel>
auto with_rows(const Matrix& matrix, const Kernel& kernel) {
  return matrix.packed ? with_packed_rows(matrix, kernel) : with_given_rows(matrix, kernel);
}

template <class Kernel>
auto with_loss(LossChoice choice, const Kernel& kernel) {
  return visit_loss(choice,
                    [&](auto loss) { return vectorised([=](auto) { return kernel(loss); }); });
}

// Runs kernel(weight), where weight(i) is 1 if there are no weights.
template <class Kernel>
auto with_weights(const double* weights, const Kernel& kernel) {
  return weights ? kernel([=](int64_t i) { return weights[i]; })
                 : kernel([](int64_t) { return 1.0; });
}

inline double inner(const double* a, const double* b, int64_t size) {
  return vectorised([=](auto) { return lane_sum(size, [=](int64_t j) { return a[j] * b[j]; }); });
}

constexpr int64_t kLongestBlock = 1024;

// Runs task(block) over `span`, in blocks of rows that stay in cache while the task rereads them.
template <class Task>
void in_blocks(const Matrix& matrix, Span span, Team& team, const Task& task) {
  const int64_t length = matrix.packed
                             ? Packed::kWindow
                             : std::clamp<int64_t>(16384 / row_cost(matrix), 1, kLongestBlock);
  for (int64_t begin = span.begin, end; begin < span.end; begin = end) {
    end = std::min((begin / length + 1) * length, span.end);
    team.poll();
    task(Span{begin, end});
  }
}

// Runs task(i) for the rows of such a block, in the order in which they are stored.
template <class Task>
void in_turn(const Matrix& matrix, Span block, const Task& task) {
  const bool whole = block.begin % Packed::kWindow == 0 &&
                     (block.size() == Packed::kWindow || block.end == matrix.n_rows);
  const int32_t* turns = matrix.packed && whole ? matrix.packed->turns.data() : nullptr;
  for (int64_t k = block.begin; k < block.end; ++k) task(turns ? turns[k] : k);
}

}  // namespace isample

// The operations on one row that all CPU loops are built from. Sums are in float64.
#pragma once

#include <algorithm>
#include <utility>

#include "cpu/isa.h"
#include "cpu/team.h"
#include "losses.h"
#include "rows.h"

namespace isample {

inline void prefetch_line(const void* address) {
  __builtin_prefetch(address);
  // GCC deletes calls to a function that does nothing but prefetch.
  asm volatile("");
}

// The sum of term(k) over [0, size), in lanes that fill the vector registers. `upcoming` is an
// array as long, fetched along the way: a burst of prefetches would mostly be dropped.
template <class Term, class Value = char>
double lane_sum(int64_t size, const Term& term, const Value* upcoming = nullptr) {
  double total = 0;
  int64_t k = 0;
  if (size >= 64) {
    double lanes[32] = {};
    for (; k + 32 <= size; k += 32) {
      for (int64_t line = 0; upcoming && line < 32; line += 64 / sizeof(Value))
        prefetch_line(upcoming + k + line);
#pragma omp simd
      for (int lane = 0; lane < 32; ++lane) lanes[lane] += term(k + lane);
    }
#pragma omp simd reduction(+ : total)
    for (int lane = 0; lane < 32; ++lane) total += lanes[lane];
  }
#pragma omp simd reduction(+ : total)
  for (int64_t rest = k; rest < size; ++rest) total += term(rest);
  return total;
}

// Sparse rows go four entries at a time, loading weights one by one: gather instructions are
// slower. The last four run past the row's end, zeroed, as a scalar tail would mispredict.
using Quad = double __attribute__((vector_size(32)));

// Calls visit(k, values) for k = 0, 4, 8 and so on.
template <class Row, class Visit>
void for_quads(const Row& row, const Visit& visit) {
  static constexpr double kMask[8] = {1, 1, 1, 1, 0, 0, 0, 0};
  const auto* x = row.values;
  int64_t k = 0;
  for (; k + 4 < row.size; k += 4) visit(k, Quad{x[k], x[k + 1], x[k + 2], x[k + 3]});
  const double* mask = kMask + 4 - (row.size - k);
  visit(k, Quad{x[k], x[k + 1], x[k + 2], x[k + 3]} * Quad{mask[0], mask[1], mask[2], mask[3]});
}

// The sum of x_k factor(k) over the row's entries, the factors soft-thresholded if `shrunk`.
template <bool shrunk = false, class Row, class Factor>
double weighted_sum(const Row& row, const Factor& factor, double threshold = 0) {
  const auto term = [&](int64_t k) {
    return row.values[k] * (shrunk ? shrink(factor(k), threshold) : factor(k));
  };
  if constexpr (Row::kDense) {
    return lane_sum(row.size, term, row.upcoming);
  } else {
    Quad sum = {};
    if (__builtin_expect(row.followed, true)) {
      for_quads(row, [&](int64_t k, const Quad& x) {
        Quad factors = {factor(k), factor(k + 1), factor(k + 2), factor(k + 3)};
        if constexpr (shrunk) {
          const Quad high = Quad{} + threshold, capped = factors < high ? factors : high;
          factors -= capped > -high ? capped : -high;
        }
        sum += x * factors;
      });
    } else {
      for (int64_t k = 0; k < row.size; ++k) sum += Quad{term(k)};
    }
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
  }
}

template <class Row>
double dot(const Row& row, const double* w) {
  return weighted_sum(row, [&](int64_t k) { return w[row.column(k)]; });
}

template <class Row>
double shrunk_dot(const Row& row, const double* v, double threshold) {
  return weighted_sum<true>(row, [&](int64_t k) { return v[row.column(k)]; }, threshold);
}

// No other thread may use `out`: entries outside the row get rewritten with their own values.
template <class Row>
void add_scaled(const Row& row, double factor, double* __restrict out) {
  if constexpr (!Row::kDense) {
    if (__builtin_expect(row.followed, true)) {
      return for_quads(row, [&](int64_t k, const Quad& x) {
        const int64_t a = row.column(k), b = row.column(k + 1), c = row.column(k + 2),
                      d = row.column(k + 3);
        const Quad sum = x * factor + Quad{out[a], out[b], out[c], out[d]};
        // Backwards, since a lane past the row's end may repeat one of the row's columns.
        out[d] = sum[3];
        out[c] = sum[2];
        out[b] = sum[1];
        out[a] = sum[0];
      });
    }
  }
  for (int64_t k = 0; k < row.size; ++k) out[row.column(k)] += factor * row.values[k];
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
    for (int64_t k = 0; k < row.size; ++k) prefetch_line(w + row.column(k));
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
        entries_(std::min<int64_t>(matrix.n_stored / matrix.n_rows + 8, 96)),
        far_(outgrows_cache(matrix)),
        next_(rows[order[first]]) {}

  // Call it for t = first, first + 1 and so on.
  template <class... PerRow>
  auto row(int64_t t, const double* weights, const PerRow*... per_row) {
    const int64_t distant = ahead(t + 20);
    if constexpr (!Rows::kDense) prefetch_line(rows_.offsets + distant);
    (prefetch_line(per_row + distant), ...);
    prefetch(rows_[ahead(t + 8)], entries_);
    if (far_) prefetch_weights(rows_[ahead(t + 3)], weights);
    if constexpr (Rows::kDense) next_.upcoming = rows_[ahead(t + 2)].values;
    // Knowing a row's length early shortens the misprediction at the end of its loops.
    return std::exchange(next_, rows_[ahead(t + 1)]);
  }

 private:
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

// Runs kernel(rows) with the matrix's row view, in the widest vector code that helps.
template <class Kernel>
auto with_rows(const Matrix& matrix, const Kernel& kernel) {
  return visit_rows(matrix, [&](auto rows) {
    return vectorised<decltype(rows)::kDense>([&](auto) { return kernel(rows); });
  });
}

template <class Kernel>
auto with_loss(LossChoice choice, const Kernel& kernel) {
  return visit_loss(choice,
                    [&](auto loss) { return vectorised([&](auto) { return kernel(loss); }); });
}

constexpr int64_t kLongestBlock = 1024;

// Runs task(block) over `span`, in blocks of rows that stay in cache while the task rereads them.
template <class Task>
void in_blocks(const Matrix& matrix, Span span, Team& team, const Task& task) {
  const auto length = std::clamp<int64_t>(16384 / row_cost(matrix), 1, kLongestBlock);
  for (int64_t begin = span.begin; begin < span.end; begin += length) {
    team.poll();
    task(Span{begin, std::min(begin + length, span.end)});
  }
}

}  // namespace isample

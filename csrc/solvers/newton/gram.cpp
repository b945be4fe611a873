#include "solvers/newton/gram.h"

#include "problem/loops.h"
#include "solvers/newton/tuning.h"

namespace isample {
namespace {

// Sides are padded to this, so that tiles need no edge cases.
constexpr int64_t kPadding = 32;
// Rows are added this many at a time: their panel stays in the second-level cache, and adding a
// tile's sums to the matrix costs little beside making them.
constexpr int64_t kPanelDepth = 128;
// Keeps a panel's rows from falling into the same cache sets.
constexpr int64_t kSkew = 16;
// Each thread gets a matrix of its own up to this size, which its cache holds.
constexpr int64_t kMostCopiedSize = 512 * 512;
// See Gram::rounding.
constexpr double kPivotErrorInFloat32 = 1e-6, kPivotErrorInFloat64 = 1e-14;

// The lower triangle of a matrix of side `size`, from row and column `first` on. Its rows are dealt
// among the members.
struct Triangle {
  double* entries;
  int64_t first, size, stride;
  int member, members;
};

// out[j][k] += sign * sum_r panel[r][j] panel[r][k], for k <= j and a little beyond. A tile of sums
// fills half the registers.
template <class Value>
void add_panel(const Value* panel, int64_t depth, double sign, Triangle out) {
  vectorised([=](auto width) {
    typedef Value Vector __attribute__((vector_size(width.kBytes), may_alias));
    constexpr int kLanes = width.kBytes / sizeof(Value), kTileRows = width.kBytes == 64 ? 8 : 4;
    for (int64_t k = out.first; k < out.size; k += 2 * kLanes) {
      for (int64_t j = k; j < out.size; j += kTileRows) {
        if (out.members > 1 && j / kTileRows % out.members != out.member) continue;
        double* tile = out.entries + j * out.stride + k;
        for (int t = 0; t < kTileRows; ++t) {
          for (int lane = 0; lane < 2 * kLanes; lane += 8)
            prefetch_line(tile + t * out.stride + lane);
        }
        Vector left[kTileRows] = {}, right[kTileRows] = {};
        for (int64_t r = 0; r < depth; ++r) {
          const Value* row = panel + r * (out.stride + kSkew);
          const Vector* vectors = reinterpret_cast<const Vector*>(row + k);
          for (int t = 0; t < kTileRows; ++t) {
            left[t] += row[j + t] * vectors[0];
            right[t] += row[j + t] * vectors[1];
          }
        }
#pragma GCC unroll 8
        for (int t = 0; t < kTileRows; ++t) {
          Value sums[2 * kLanes];
          memcpy(sums, &left[t], sizeof(Vector));
          memcpy(sums + kLanes, &right[t], sizeof(Vector));
#pragma omp simd
          for (int lane = 0; lane < 2 * kLanes; ++lane)
            tile[t * out.stride + lane] += sign * sums[lane];
        }
      }
    }
  });
}

// fill(first, depth, panel, pitch) writes that many of the `count` vectors.
template <class Value, class Fill>
void add_as_panels(int64_t count, Triangle out, Team& team, const Fill& fill) {
  const int64_t pitch = out.stride + kSkew;
  Buffer<Value> panel(kPanelDepth * pitch);
  std::fill_n(panel.data(), std::min(kPanelDepth, count) * pitch, 0);
  for (int64_t first = 0; first < count; first += kPanelDepth) {
    const int64_t depth = std::min(kPanelDepth, count - first);
    fill(first, depth, panel.data(), pitch);
    add_panel(panel.data(), depth, 1, out);
    team.poll();
  }
}

template <class Fill>
void add_as_panels(Precision precision, int64_t count, Triangle out, Team& team, const Fill& fill) {
  precision == Precision::float32 ? add_as_panels<float>(count, out, team, fill)
                                  : add_as_panels<double>(count, out, team, fill);
}

// `features` is null, or lists the d of dense rows that count.
template <class Value>
void fill_with_rows(const Matrix& matrix, const WeightedRow* rows, int64_t count,
                    const int32_t* features, int64_t d, Value* panel, int64_t pitch) {
  with_rows(matrix, [=](auto view) {
    for (int64_t r = 0; r < count; ++r) {
      prefetch(view[rows[std::min(r + kFetchAhead, count - 1)].row]);
      const auto row = view[rows[r].row];
      const double root = std::sqrt(rows[r].weight);
      Value* __restrict out = panel + r * pitch;
      if constexpr (decltype(view)::kDense) {
        const auto* upcoming = view[rows[std::min(r + 2, count - 1)].row].values;
        with_entries(row, [&](auto x) {
          for (int64_t k = 0; features && k < d; ++k) {
            prefetch_line(upcoming + features[k]);
            out[k] = root * x(features[k]);
          }
          for (int64_t k = 0; !features && k < d; ++k) out[k] = root * x(k);
        });
      } else {
        std::fill_n(out, d, 0);
        for_quads(row, [&](const auto* at, const Quad& x) {
          for (int lane = 0; lane < 4; ++lane) out[at[lane]] += root * x[lane];
        });
      }
      out[d] = root;
    }
  });
}

template <class Value>
void fill_with_columns(const Matrix& matrix, const std::vector<WeightedRow>& rows, Span columns,
                       Value* panel, int64_t pitch) {
  constexpr int64_t kLine = 64 / sizeof(float);
  const int64_t n = rows.size();
  visit_rows(matrix, [&](auto view) {
    if constexpr (decltype(view)::kDense) {
      for (int64_t r = 0; r < n; ++r) {
        const auto* upcoming = view[rows[std::min(r + kFetchAhead, n - 1)].row].values;
        for (int64_t j = columns.begin; j < columns.end; j += kLine / 2)
          prefetch_line(upcoming + j);
        const double root = std::sqrt(rows[r].weight);
        with_entries(view[rows[r].row], [&](auto x) {
          for (int64_t j = columns.begin; j < columns.end; ++j)
            panel[(j - columns.begin) * pitch + r] = root * x(j);
        });
      }
    }
  });
}

// Quad by quad, so it also writes a little of the upper triangle.
template <class Rows>
void add_entry_by_entry(Rows matrix, int64_t d, const WeightedRow* rows, int64_t count,
                        int64_t stride, double* out, Team& team) {
  std::vector<int32_t> columns(d + 8);
  std::vector<double> values(d + 8);
  for (int64_t r = 0; r < count; ++r) {
    if (r % kRowsPerPoll == 0) team.poll();
    prefetch(matrix[rows[std::min(r + kFetchAhead, count - 1)].row]);
    const double weight = rows[r].weight;
    int64_t end = 0;
    for_quads(matrix[rows[r].row], [&](const auto* at, const Quad& x) {
      std::copy_n(at, 4, &columns[end]);
      store_four(x, &values[end]);
      end += 4;
      add_quad(at, x, weight, out + d * stride);
      for (int64_t k = 0; k < end; k += 4) {
        const int64_t others[4] = {columns[k], columns[k + 1], columns[k + 2], columns[k + 3]};
        Quad other;
        load_quad(&values[k], other);
        for (int lane = 0; lane < 4; ++lane) {
          add_quad(others, other, weight * x[lane], out + at[lane] * stride);
        }
      }
    });
    out[d * stride + d] += weight;
  }
}

double cost_as_panels(int64_t side, Precision precision) {
  const double speed = kPanelEntriesPerWork * (precision == Precision::float32 ? 2 : 1);
  return square(side + kPanelPadding) / speed + kCostOfDenseEntry * side;
}

double cost_by_entry(const Matrix& matrix) {
  const double length = matrix.n_stored / larger(matrix.n_rows, 1);
  return matrix.sparse ? length * (length + kCostOfStartingEntry) : kInfinity;
}

}  // namespace

double Gram::cost_per_row(const Matrix& matrix, Precision precision) {
  return smaller(cost_as_panels(matrix.n_features, precision), cost_by_entry(matrix));
}

double Gram::cost_per_vector(int64_t side, Precision precision) {
  return cost_as_panels(side, precision);
}

double Gram::cost_of_factoring(double side) {
  return side * side * (side / kFactorTermsPerWork + kCostOfFactorEntry);
}

// Threads split the vectors, or the matrix itself if a copy each would be large.
template <class Add>
void Gram::add_up(int64_t side, int64_t count, double work, bool splits_matrix, Team& team,
                  const Add& add) {
  const int64_t stride = (side + kPadding - 1) / kPadding * kPadding, size = stride * stride;
  if (stride != stride_) entries_ = Buffer<double>(size);
  stride_ = stride;
  if (!splits_matrix || size <= kMostCopiedSize) {
    team.accumulate(count, work, entries_.data(), size, [&](Span span, double* out) {
      add(span, Triangle{out, 0, side, stride, 0, 1});
      return 0;
    });
    return;
  }
  std::fill_n(entries_.data(), size, 0.0);
  const int members = team.members_for(work);
  team.run(members, [&](int member) {
    add(Span{0, count}, Triangle{entries_.data(), 0, side, stride, member, members});
  });
}

void Gram::build(const Matrix& matrix, const std::vector<WeightedRow>& rows, Precision precision,
                 Team& team, const std::vector<int32_t>* features) {
  const int64_t d = features ? features->size() : matrix.n_features, count = rows.size();
  const int32_t* listed = d < matrix.n_features ? features->data() : nullptr;
  const double as_panels = cost_as_panels(d, precision), by_entry = cost_by_entry(matrix);
  const double work = count * smaller(as_panels, by_entry);
  precision_ = by_entry < as_panels ? Precision::float64 : precision;
  add_up(d + 1, count, work, as_panels <= by_entry, team, [&](Span span, Triangle out) {
    const WeightedRow* own = rows.data() + span.begin;
    if (by_entry < as_panels) {
      return with_rows(matrix, [&](auto view) {
        if constexpr (!decltype(view)::kDense)
          add_entry_by_entry(view, d, own, span.size(), out.stride, out.entries, team);
      });
    }
    add_as_panels(precision, span.size(), out, team,
                  [&](int64_t first, int64_t depth, auto* panel, int64_t pitch) {
                    fill_with_rows(matrix, own + first, depth, listed, d, panel, pitch);
                  });
  });
}

void Gram::build_kernel(const Matrix& matrix, const std::vector<WeightedRow>& rows,
                        Precision precision, Team& team) {
  const int64_t d = matrix.n_features, n = rows.size();
  precision_ = precision;
  add_up(n, d, d * cost_as_panels(n, precision), true, team, [&](Span span, Triangle out) {
    add_as_panels(precision, span.size(), out, team,
                  [&](int64_t first, int64_t depth, auto* panel, int64_t pitch) {
                    fill_with_columns(matrix, rows,
                                      {span.begin + first, span.begin + first + depth}, panel,
                                      pitch);
                  });
  });
}

void Gram::assign(const double* entries, int64_t side, Team& team) {
  precision_ = Precision::float64;
  add_up(side + 1, 1, 0, false, team, [&](Span, Triangle out) {
    for (int64_t j = 0; j < side; ++j)
      std::copy_n(entries + j * side, side, out.entries + j * out.stride);
  });
}

void Gram::add_up_ranks(const Ranks& ranks) {
  ranks.add_up(entries_.data(), stride_ * stride_);
  if (ranks.total_of(precision_ == Precision::float32)) precision_ = Precision::float32;
}

double Gram::rounding() const {
  return precision_ == Precision::float32 ? kPivotErrorInFloat32 : kPivotErrorInFloat64;
}

void Gram::mirror(int64_t size) {
  constexpr int64_t kLine = 8;  // so many rows at once write whole cache lines
  for (int64_t first = 0; first < size; first += kLine) {
    const int64_t last = std::min(first + kLine, size);
    for (int64_t k = 0; k < last; ++k) {
      for (int64_t j = std::max(first, k + 1); j < last; ++j)
        entries_[k * stride_ + j] = entries_[j * stride_ + k];
    }
  }
}

// Right-looking, a panel of columns at a time. Pivots are kept above the rounding error of the
// entries, which only makes the preconditioner a little weaker.
bool Gram::factor(int64_t size, Team& team) {
  const double error = rounding();
  bool whole = true;
  size_ = size;
  double* a = entries_.data();
  const int64_t stride = stride_, pitch = stride + kSkew;
  std::vector<double> floors(size);
  for (int64_t j = 0; j < size; ++j) floors[j] = larger(error * diagonal(j), kTiny);
  Buffer<double> panel(kPadding * pitch);
  std::fill_n(panel.data(), kPadding * pitch, 0.0);
  for (int64_t first = 0; first < size; first += kPadding) {
    const int64_t depth = std::min(kPadding, size - first);
    vectorised([&](auto) {
      for (int64_t r = 0; r < depth; ++r) {
        const int64_t j = first + r;
        double* __restrict column = panel.data() + r * pitch;
        for (int64_t i = j; i < size; ++i) column[i] = a[i * stride + j];
        for (int64_t earlier = 0; earlier < r; ++earlier) {
          const double* other = panel.data() + earlier * pitch;
#pragma omp simd
          for (int64_t i = j; i < size; ++i) column[i] -= other[j] * other[i];
        }
        const bool lost = !(column[j] > floors[j]);
        whole &= !lost;
        column[j] = lost ? floors[j] / error : column[j];
        const double inverse = 1 / std::sqrt(column[j]);
        for (int64_t i = j; i < size; ++i) a[i * stride + j] = column[i] *= inverse;
      }
    });
    const int members = team.members_for(square(size - first) * kPadding / kPanelEntriesPerWork);
    team.run(members, [&](int member) {
      add_panel(panel.data(), depth, -1, {a, first + kPadding, size, stride, member, members});
    });
    team.poll();
  }
  return whole;
}

void Gram::solve(double* v) const {
  vectorised([&](auto) {
    for (int64_t j = 0; j < size_; ++j) {
      const double* row = entries_.data() + j * stride_;
      v[j] = (v[j] - dot(DenseRow<double>{row, j}, v)) / row[j];
    }
    for (int64_t j = size_ - 1; j >= 0; --j) {
      const double* row = entries_.data() + j * stride_;
      v[j] /= row[j];
      add_scaled(DenseRow<double>{row, j}, -v[j], v);
    }
  });
}

}  // namespace isample

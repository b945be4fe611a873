#include "solvers/newton/submatrix.h"

#include "problem/loops.h"

namespace isample {

Submatrix::Submatrix(const Matrix& whole, const std::vector<WeightedRow>& rows,
                     const std::vector<int32_t>& features, Team& team) {
  const int64_t n = rows.size(), d = features.size();
  int64_t stored = 0;
  with_rows(whole, [&](auto source) {
    const auto row_at = [&](int64_t r) {
      if (r % kRowsPerPoll == 0) team.poll();
      prefetch(source[rows[std::min(r + kFetchAhead, n - 1)].row]);
      return source[rows[r].row];
    };
    if constexpr (decltype(source)::kDense) {
      values_ = Buffer<double>(stored = n * d);
      for (int64_t r = 0; r < n; ++r) {
        const auto row = row_at(r);
        for (int64_t k = 0; k < d; ++k) values_[r * d + k] = row.entry(features[k]);
      }
    } else {
      std::vector<int32_t> places(whole.n_features, -1);
      for (int64_t k = 0; k < d; ++k) places[features[k]] = k;
      int64_t room = 4;
      for (const WeightedRow& each : rows) room += most_entries(source[each.row]);
      if (room > INT32_MAX) throw std::bad_alloc();
      values_ = Buffer<double>(room);
      columns_ = Buffer<int32_t>(room);
      offsets_ = Buffer<int32_t>(n + 1);
      double* values = values_.data();
      int32_t* columns = columns_.data();
      int64_t count = offsets_[0] = 0;
      for (int64_t r = 0; r < n; ++r) {
        for_quads(row_at(r), [&](const auto* at, const Quad& x) {
          for (int lane = 0; lane < 4; ++lane) {
            const int32_t place = places[at[lane]];
            values[count] = x[lane];
            columns[count] = place;
            count += (place >= 0) & (x[lane] != 0);
          }
        });
        offsets_[r + 1] = count;
      }
      stored = count;
    }
  });
  matrix = {values_.data(), columns_.data(), offsets_.data(), n,      d, stored, d, whole.sparse,
            true,           false,           nullptr,         nullptr};
}

}  // namespace isample

#include "solvers/newton/l1/support_factor.h"

#include <algorithm>

#include "runtime/blas.h"
#include "runtime/simd.h"

namespace isample {

void SupportFactor::reset(int64_t capacity) {
  // An odd number of cache lines, so that a column does not fall into a few cache sets.
  const int64_t stride = ((capacity / 8 + 1) | 1) * 8;
  if (stride != stride_) upper_ = Buffer<double>(stride * stride);
  stride_ = stride;
  members_.clear();
}

void SupportFactor::append(int32_t member, double* column, double diagonal, double least) {
  const int64_t size = members_.size();
  blas::trsv(size, {row(0), stride_, 'T'}, column);
  for (int64_t j = 0; j < size; ++j) row(j)[size] = column[j];
  const double pivot = diagonal - inner(column, column, size);
  raised_ |= !(pivot >= least);
  row(size)[size] = std::sqrt(larger(pivot, least));
  members_.push_back(member);
}

// Without the column, later rows have an entry below the diagonal, which rotations take out.
void SupportFactor::remove(int64_t place) {
  members_.erase(members_.begin() + place);
  const int64_t size = members_.size();
  vectorised([&](auto) {
    for (int64_t j = 0; j <= place; ++j)
      std::copy(row(j) + place + 1, row(j) + size + 1, row(j) + place);
    for (int64_t j = place; j < size; ++j) {
      double *upper = row(j), *lower = row(j + 1);
      const double length = std::sqrt(square(upper[j]) + square(lower[j + 1]));
      const double cosine = upper[j] / length, sine = lower[j + 1] / length;
#pragma omp simd
      for (int64_t k = j; k < size; ++k) {
        const double above = upper[k], below = lower[k + 1];
        upper[k] = cosine * above + sine * below;
        lower[k] = cosine * below - sine * above;
      }
    }
  });
}

void SupportFactor::solve(double* v) const {
  for (const char form : {'T', 'N'}) blas::trsv(members_.size(), {row(0), stride_, form}, v);
}

}  // namespace isample

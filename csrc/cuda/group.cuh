// The threads that work on one row.
#pragma once

#include "runtime/scalar_math.h"

namespace isample::cuda {

constexpr int kWarp = 32, kBlock = 128;

// A warp, or an aligned part of one where rows are short.
struct Group {
  int size, lane;
  unsigned mask;
  int64_t index;

  __device__ explicit Group(int lanes) : size(lanes), lane(threadIdx.x % lanes) {
    mask = (~0u >> (kWarp - size)) << (threadIdx.x % kWarp - lane);
    index = (int64_t(blockIdx.x) * blockDim.x + threadIdx.x) / size;
  }

  // Every lane gets the same bits.
  __device__ double sum(double value) const {
    for (int step = size / 2; step > 0; step /= 2)
      value += __shfl_xor_sync(mask, value, step, size);
    return value;
  }

  __device__ double from_first(double value) const { return __shfl_sync(mask, value, 0, size); }

  template <class Term>
  __device__ double sum_over(int64_t count, const Term& term) const {
    double total = 0;
    for (int64_t k = lane; k < count; k += size) total += term(k);
    return sum(total);
  }

  template <class Term>
  __device__ double max_over(int64_t count, const Term& term) const {
    double top = -kInfinity;
    for (int64_t k = lane; k < count; k += size) top = larger(term(k), top);
    for (int step = size / 2; step > 0; step /= 2)
      top = larger(top, __shfl_xor_sync(mask, top, step, size));
    return top;
  }

  template <class Action>
  __device__ void for_each(int64_t count, const Action& action) const {
    for (int64_t k = lane; k < count; k += size) action(k);
  }

  template <class Row>
  __device__ void add_scaled(const Row& row, double factor, double* out) const {
    for (int64_t k = lane; k < row.size; k += size)
      atomicAdd(out + row.column(k), factor * row.entry(k));
  }
};

}  // namespace isample::cuda

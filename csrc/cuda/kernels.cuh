// Device code. The tests also compile this file for the host and run it there.
#pragma once

#include "cuda/launch.h"

namespace isample::cuda {

constexpr int kWarp = 32, kBlock = 128;

// The lanes that work on one row: a warp, or an aligned part of one where rows are short.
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

  template <class Row>
  __device__ void add_scaled(const Row& row, double factor, double* out) const {
    for (int64_t k = lane; k < row.size; k += size)
      atomicAdd(out + row.column(k), factor * row.values[k]);
  }
};

template <class Rows>
__global__ void norms_kernel(Matrix matrix, Rows rows, double* out, int lanes, int64_t groups) {
  const Group group(lanes);
  if (group.index >= groups) return;
  for (int64_t i = group.index; i < matrix.n_rows; i += groups) {
    double code = 0;
    if constexpr (!Rows::kDense) {
      if (rows.has_broken_offsets(i)) {
        code = kBrokenOffsets;
      } else {
        const auto row = rows[i];
        const auto any = [&](double fault) {
          return group.sum_over(row.size, [&](int64_t k) {
            return row.fault(k, matrix.n_features) == fault;
          }) > 0;
        };
        code = any(kColumnOutOfRange) ? kColumnOutOfRange : any(kUnsortedRow) ? kUnsortedRow : 0;
      }
    }
    if (code == 0) {
      const auto row = rows[i];
      code = group.sum_over(row.size, [&](int64_t k) { return square(row.values[k]); });
    }
    if (group.lane == 0) out[i] = code;
  }
}

template <class Rows>
__global__ void scores_kernel(Matrix matrix, Rows rows, const double* point, double* out, int lanes,
                              int64_t groups) {
  const Group group(lanes);
  if (group.index >= groups) return;
  for (int64_t i = group.index; i < matrix.n_rows; i += groups) {
    const auto row = rows[i];
    const double dot =
        group.sum_over(row.size, [&](int64_t k) { return row.values[k] * point[row.column(k)]; });
    if (group.lane == 0) out[i] = dot + point[matrix.n_features];
  }
}

template <class Rows>
__global__ void pulls_kernel(Problem problem, Rows rows, const double* duals, double* pulls,
                             int lanes, int64_t groups) {
  const Group group(lanes);
  if (group.index >= groups) return;
  const int64_t d = problem.matrix.n_features;
  for (int64_t i = group.index; i < problem.matrix.n_rows; i += groups) {
    const double factor = problem.share(i) * duals[i];
    if (factor == 0) continue;
    double* target = pulls + (problem.bias && factor < 0 ? d + 1 : 0);
    group.add_scaled(rows[i], factor, target);
    if (group.lane == 0) atomicAdd(target + d, factor);
  }
}

static __global__ void terms_kernel(Problem problem, Term term, const double* duals,
                                    const double* scores, double* out, int lanes, int64_t groups) {
  const Group group(lanes);
  if (group.index >= groups) return;
  for (int64_t i = group.index; i < problem.matrix.n_rows; i += groups) {
    const double share = problem.share(i), y = problem.targets[i];
    out[i] = visit_loss(problem.loss, [&](auto loss) {
      if (share == 0) return term == Term::urge ? -kInfinity : 0.0;
      if (term == Term::urge) return loss.urge(duals[i], scores[i], y);
      return share * (term == Term::loss ? loss.value(scores[i], y) : loss.dual_value(duals[i], y));
    });
  }
}

// Asynchronous SDCA (TPA-SCD: Parnell and others, 2017): each group steps against the shared
// iterate as it finds it. The caller keeps the staleness in check through the number of groups.
template <class Rows>
__global__ void __launch_bounds__(kBlock)
    epoch_kernel(Problem problem, Rows rows, Epoch job, int lanes, int64_t groups) {
  const Group group(lanes);
  if (group.index >= groups) return;
  const int64_t d = problem.matrix.n_features;
  // Other groups write these meanwhile, so reads must get past the multiprocessor's cache.
  const volatile double* iterate = job.iterate;
  volatile double* duals = job.duals;
  double motion = 0;
  for (int64_t t = group.index; t < job.count; t += groups) {
    const int64_t i = job.order[t];
    // A row can be drawn again while it is stepping. Both steps would start from one dual and
    // both would move the iterate, so the later draw is dropped.
    const bool taken = group.lane == 0 && atomicCAS(job.locks + i, 0, 1) != 0;
    __threadfence();
    if (group.from_first(taken) != 0) continue;

    const double a = duals[i];
    const auto row = rows[i];
    const double dot = group.sum_over(row.size, [&](int64_t k) {
      return row.values[k] * shrink(iterate[row.column(k)], job.coupling.threshold);
    });
    double change = 0;
    if (group.lane == 0) {
      const double share = problem.share(i), z = dot + iterate[d];
      const double q = job.coupling.stiffness(share, problem.squared_norms[i]);
      const double next = visit_loss(problem.loss, [&](auto loss) {
        return next_dual(loss, job.rule, a, z, problem.targets[i], q);
      });
      duals[i] = next;
      change = share * (next - a);
      motion += change * (next - a) * q;
      if (job.lasting_changes) atomicAdd(job.lasting_changes + i, (next - a) * (job.count - 1 - t));
      if (problem.bias && change != 0) atomicAdd(job.iterate + d, change * job.coupling.bias_scale);
    }
    change = group.from_first(change);
    if (change != 0) group.add_scaled(row, change * job.coupling.scale, job.iterate);

    // The row's next step must see all of this one.
    __threadfence();
    __syncwarp(group.mask);
    if (group.lane == 0) atomicExch(job.locks + i, 0);
  }
  if (group.lane == 0) atomicAdd(job.motion, motion);
}

}  // namespace isample::cuda

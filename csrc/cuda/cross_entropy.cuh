// Device code for cross-entropy. The lanes of a group share a row's classes.
#pragma once

#include "cuda/kernels.cuh"
#include "solvers/sdca/vector_duals.h"

namespace isample::cuda {

template <class Rows>
__global__ void score_outputs_kernel(Matrix matrix, Rows rows, const double* point, int64_t outputs,
                                     double* out, int lanes, int64_t groups) {
  const Group group(lanes);
  if (group.index >= groups) return;
  for (int64_t i = group.index; i < matrix.n_rows; i += groups) {
    const auto x = rows[i];
    group.for_each(outputs, [&](int64_t k) {
      double sum = point[matrix.n_features * outputs + k];
      for (int64_t e = 0; e < x.size; ++e) sum += x.entry(e) * point[x.column(e) * outputs + k];
      out[i * outputs + k] = sum;
    });
  }
}

// Adds x times `factor` to one output of a point, and `of_bias` to its bias.
template <class Row>
__device__ void add_to_output(const Row& x, double factor, double of_bias, int64_t d,
                              int64_t outputs, double* first) {
  for (int64_t e = 0; e < x.size; ++e)
    atomicAdd(first + x.column(e) * outputs, factor * x.entry(e));
  atomicAdd(first + d * outputs, of_bias);
}

template <class Rows>
__global__ void correlate_outputs_kernel(Matrix matrix, Rows rows, const double* shares,
                                         const double* duals, int64_t outputs, double* out,
                                         int lanes, int64_t groups) {
  const Group group(lanes);
  if (group.index >= groups) return;
  for (int64_t i = group.index; i < matrix.n_rows; i += groups) {
    group.for_each(outputs, [&](int64_t k) {
      const double factor = shares[i] * duals[i * outputs + k];
      if (factor != 0) add_to_output(rows[i], factor, factor, matrix.n_features, outputs, out + k);
    });
  }
}

// With a `factor`, the entries are duals, and otherwise scores.
static __global__ void cross_entropy_kernel(Problem problem, const double* entries,
                                            const double* factor, double* out, int lanes,
                                            int64_t groups) {
  const Group group(lanes);
  if (group.index >= groups) return;
  double total = 0;
  for (int64_t i = group.index; i < problem.matrix.n_rows; i += groups) {
    if (problem.share(i) == 0) continue;
    const CrossEntropy<const Group&> loss{group, problem.outputs, int64_t(problem.targets[i])};
    const double* row = entries + i * problem.outputs;
    total += problem.share(i) * (factor ? loss.dual_value(row, *factor) : loss.value(row));
  }
  if (group.lane == 0) atomicAdd(out, total);
}

// As SharedIterate and LockedDraws. A group has its own part of the epoch's room.
template <class Rows>
struct VectorSteps : RowLocks {
  const Problem& problem;
  const Rows& rows;
  int64_t outputs = problem.outputs;
  double *old = job.room + kRoomPerOutput * outputs * group.index, *z = old + outputs,
         *scratch = z + outputs, *next = scratch + outputs;

  using Row = decltype(rows[0]);
  using Drawn = Example<Row, VectorDual, int64_t>;

  __device__ Drawn example() const {
    group.for_each(outputs, [&](int64_t k) { old[k] = dual(i * outputs + k); });
    const double c = problem.share(i), q = job.coupling.curvature(c, problem.squared_norms[i]);
    return {rows[i], int64_t(problem.targets[i]), c, q, {old}};
  }

  __device__ const double* score(const Row& x) const {
    const volatile double* v = job.iterate;
    group.for_each(outputs, [&](int64_t k) {
      double sum = v[problem.matrix.n_features * outputs + k];
      for (int64_t e = 0; e < x.size; ++e)
        sum += x.entry(e) * job.coupling.weight(x.column(e), v[x.column(e) * outputs + k]);
      z[k] = sum;
    });
    return z;
  }

  __device__ VectorDual operator()(VectorDual theta, const double* scores, int64_t y,
                                   double q) const {
    next_vector_dual(CrossEntropy<const Group&>{group, outputs, y}, job.option, theta.entries,
                     scores, q, scratch, next);
    return {next};
  }

  __device__ void add(const Row& x, double share, VectorDual::Change change) const {
    group.for_each(outputs, [&](int64_t k) {
      add_to_output(x, share * change[k] * job.coupling.scale,
                    share * change[k] * job.coupling.bias_scale, problem.matrix.n_features, outputs,
                    job.iterate + k);
    });
  }

  __device__ void store(const Drawn& drawn, const double* scores, VectorDual theta) {
    group.for_each(outputs, [&](int64_t k) {
      account(i * outputs + k, drawn.c, drawn.q, kCrossEntropyGamma, scores[k], old[k],
              theta.entries[k]);
    });
    release();
  }
};

template <class Rows>
__global__ void __launch_bounds__(kBlock, 1)
    vector_epoch_kernel(Problem problem, Rows rows, Epoch job, int lanes, int64_t groups) {
  const Group group(lanes);
  if (group.index >= groups) return;
  VectorSteps<Rows> steps{{group, job, groups}, problem, rows};
  iprox_sdca(steps, steps, steps);
  steps.report();
}

}  // namespace isample::cuda

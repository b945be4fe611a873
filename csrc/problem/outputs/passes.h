// The passes of problem/passes.h for several outputs, which share one reading of the matrix.
#pragma once

#include "problem/problem.h"
#include "runtime/team.h"

namespace isample {

// out_ik = x_i . w_k + b_k
void score_outputs(const Matrix& matrix, const double* point, int64_t outputs, double* out,
                   Team& team);

// out_k = sum_i share_i a_ik (x_i, 1), laid out like a point.
void correlate_outputs(const Matrix& matrix, const double* shares, const double* duals,
                       int64_t outputs, double* out, Team& team);

// These two write a mean for each output, or for cross-entropy only one. The duals are multiplied
// by as many `factors`.
void mean_losses(const Problem& problem, const double* scores, double* out, Team& team);
void mean_dual_values(const Problem& problem, const double* duals, const double* factors,
                      double* out, Team& team);

// Writes the five FeatureSums of problem/passes.h, each with an entry for each output.
void output_sums(const double* weights, const double* correlation, int64_t d, int64_t outputs,
                 double l1, double* out);

inline int64_t count_objectives(const Problem& problem) {
  return problem.loss.kind == kCrossEntropy ? 1 : problem.outputs;
}

}  // namespace isample

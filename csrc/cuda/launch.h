// The CUDA kernels' entry points. All pointers are on the device. Nothing here allocates or waits.
#pragma once

#include "solvers/sdca/algorithm.h"
#include "solvers/sdca/proximal_term.h"

namespace isample::cuda {

struct Queue {
  int device;
  void* stream;
};

// As in problem/passes.h.
void squared_norms(const Matrix& matrix, double* out, Queue queue);
void scaled_squared_norms(const Matrix& matrix, const double* factors, double* out, Queue queue);
void score_rows(const Matrix& matrix, const double* point, double* out, Queue queue);

// Adds to `out`, which is laid out as in problem/features.h.
void add_feature_moments(const Matrix& matrix, const double* weights, bool counts, double* out,
                         Queue queue);

// Adds to `correlations`, which is laid out as in problem/passes.h.
void add_correlations(const Problem& problem, const double* duals, double* correlations,
                      Queue queue);

// As in problem/outputs/passes.h, for cross-entropy. All but the first add to `out`.
void score_outputs(const Matrix& matrix, const double* point, int64_t outputs, double* out,
                   Queue queue);
void add_output_correlations(const Matrix& matrix, const double* shares, const double* duals,
                             int64_t outputs, double* out, Queue queue);
// Of the duals times `factor`, or if that is null the loss of the scores.
void add_cross_entropy(const Problem& problem, const double* entries, const double* factor,
                       double* out, Queue queue);

enum class Term { loss, dual_value, dual_residual };

// Each row's term: its share of the loss or of the dual value, or its dual residual.
void row_terms(const Problem& problem, Term term, const double* duals, const double* scores,
               double* out, Queue queue);

// As in solvers/sdca/round.h and centre.h.
void find_importance(const Problem& problem, Distribution distribution, const Coupling& coupling,
                     double* out, Queue queue);
void recentre(const Problem& problem, const ProximalTerm& term, double* centre, double* iterate,
              Queue queue);

constexpr int64_t kRoomPerOutput = 4;

struct Epoch {
  const int64_t* order;
  int64_t count;
  Option option;
  Coupling coupling;
  double *duals, *iterate;
  double* averaging_sums;  // as in solvers/sdca/steps.h
  int* locks;              // one per row, all 0 before and after
  // Gains two sums over the steps. Their motion, c (gamma + q) change^2 / 2, is the least that they
  // would add to the dual if taken in turn. The second is the growth of lambda r*(v) that they
  // foresaw.
  double* sums;
  int in_flight;  // how many rows may be stepping at once
  double* room;   // for cross-entropy: kRoomPerOutput numbers for each output of those rows
};

void run_epoch(const Problem& problem, const Epoch& job, Queue queue);

}  // namespace isample::cuda

// The CUDA kernels' entry points. All pointers are on the device. Nothing here allocates or waits.
#pragma once

#include "step_rules.h"
#include "tether.h"

namespace isample::cuda {

struct Queue {
  int device;
  void* stream;
};

// As in cpu/passes.h.
void squared_norms(const Matrix& matrix, double* out, Queue queue);
void score_rows(const Matrix& matrix, const double* point, double* out, Queue queue);

// Adds to `pulls`, which is laid out as in cpu/passes.h.
void add_pulls(const Problem& problem, const double* duals, double* pulls, Queue queue);

enum class Term { loss, dual_value, urge };

// Each row's term: its share of the loss or of the dual value, or its urge.
void row_terms(const Problem& problem, Term term, const double* duals, const double* scores,
               double* out, Queue queue);

struct Epoch {
  const int64_t* order;
  int64_t count;
  StepRule rule;
  Coupling coupling;
  double *duals, *iterate;
  double* lasting_changes;  // as in cpu/steps.h
  int* locks;               // one per row, all 0 before and after
  double* motion;           // gains the steps' sum of c_i q (a' - a)^2
  int in_flight;            // how many rows may be stepping at once
};

void run_epoch(const Problem& problem, const Epoch& job, Queue queue);

}  // namespace isample::cuda

// Algorithm 1 of Zhao and Zhang for the problem of problem.h. Step t, on row i drawn with
// probability p_i, is
//
//   w <- project(prox(w - eta_t (c_i / p_i) loss'(x_i . w + b, y_i) x_i)),
//
// and the same for b, without prox or projection.
#pragma once

#include "cpu/team.h"
#include "problem.h"

namespace isample {

// eta_t = 1 / (offset + slope t), or its square root.
struct StepSizes {
  double offset, slope;
  bool root;

  double at(double t) const {
    const double inverse = 1 / (offset + slope * t);
    return root ? std::sqrt(inverse) : inverse;
  }
};

struct SgdEpoch {
  const int32_t* order;
  int64_t count, steps_before;
  const double* gains;  // c_i / p_i
  StepSizes sizes;
  double radius;
  bool prox_l2;  // if not, l2 w is part of each row's gradient, as in the paper's section 5
  double* point;
  double* sums;  // if not null, the point after each step is added here
};

void run_sgd_epoch(const Problem& problem, const SgdEpoch& job, Team& team);

}  // namespace isample

// Which rows an epoch over several outputs visits, and which of their outputs.
#pragma once

#include <vector>

#include "solvers/sdca/joint/epoch.h"

namespace isample {

struct Visits {
  Buffer<int32_t> order;
  int64_t count = 0;
  std::vector<double> expected;  // of each row; empty if that is once
  // A visit skips the outputs whose curvature is below this, unless it is 0.
  double least_curvature = 0;
};

Visits plan_visits(const Problem& problem, const double* duals, const JointEpoch& epoch);

// The loss's curvature along each of a row's outputs, or a bound on it.
void find_curvatures(const Problem& problem, const double* duals, int64_t i, double* out);

}  // namespace isample

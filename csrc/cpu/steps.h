// The inner loop of Algorithm 2 in Zhao and Zhang: one dual step for each row of `order`.
#pragma once

#include "cpu/team.h"
#include "step_rules.h"
#include "tether.h"

namespace isample {

// What a row's last step saw, before it moved.
struct Visit {
  float gap, urge;
};

struct Steps {
  StepRule rule;
  Coupling coupling;
  double ease;
  double *duals, *iterate;
  Visit* visits;  // or null
  // Or null. Each change of a dual is added here, times the number of steps after it in `order`.
  double* lasting_changes;
};

// Returns the motion, as tether.h defines it.
double take_steps(const Problem& problem, const Steps& job, const int32_t* order, int64_t count,
                  Team& team);

}  // namespace isample

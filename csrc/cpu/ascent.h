// Epochs of proximal SDCA on the tethered problem of tether.h.
#pragma once

#include "cpu/team.h"
#include "step_rules.h"
#include "tether.h"

namespace isample {

enum class Sampling { uniform, shuffle, smooth, lipschitz, active, active_shuffle };

struct DualState {
  double *duals, *iterate, *point;
};

struct Round {
  Sampling sampling;
  StepRule rule;
  Tether tether;
  // How many machines step at once. Among several, the caller merges the iterates and recentres.
  int machines;
  double gap_goal;
  int64_t max_steps;
  uint64_t seed;
};

struct RoundResult {
  int64_t steps, active, epochs;
  double gap_estimate;
};

// One epoch of the paper's Algorithm 2, or of a plain shuffle. `lasting_changes` is as in steps.h.
RoundResult ascend_fixed(const Problem& problem, const DualState& state, const Round& round,
                         double* lasting_changes, Team& team);

// Epochs over the rows that `scores` show not to rest at a bound, until their gap falls to the
// goal.
RoundResult ascend_active(const Problem& problem, const DualState& state, const Round& round,
                          const double* scores, Team& team);

// Without a bias, their duals depend on nothing else, and p in proportion to L never draws them.
void settle_empty_rows(const Problem& problem, double* duals);

// Moves the point to the iterate, and returns an estimate of the tether's part in the duality gap.
double recentre(const Problem& problem, const DualState& state, Tether tether, Team& team);

}  // namespace isample

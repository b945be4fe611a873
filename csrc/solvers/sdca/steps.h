// Runs algorithm.h on the CPU, over a list of drawn rows.
#pragma once

#include "problem/rows/packed.h"
#include "runtime/team.h"
#include "solvers/sdca/algorithm.h"
#include "solvers/sdca/proximal_term.h"

namespace isample {

// All that a quick step needs to know of a packed row, in half a cache line.
struct WorkingRow {
  double dual, target, curvature;
  Extent extent;
};

// They are fetched this far ahead, so an order of them must be followed by as many valid entries.
constexpr int64_t kWorkingRowsAhead = 16;

struct Steps {
  Option option;
  Coupling coupling;
  double *duals, *iterate;
  // Or null. Each change of a dual is added here, times the number of steps after it in the order.
  double* averaging_sums = nullptr;
  // A resting row whose dual residual is below this leaves the order.
  double residual_floor = -kInfinity;
  double damping = 1;  // see overlap.h
  // Or null. The order then lists these, and they hold the duals.
  WorkingRow* working_rows = nullptr;
  const double* shares = nullptr;  // of the working rows; null if they are all equal
};

// Over the steps that moved, weighted by the rows' shares.
struct StepSums {
  double shares = 0, residuals = 0, squared_residuals = 0;

  void operator+=(const StepSums& other) {
    shares += other.shares;
    residuals += other.residuals;
    squared_residuals += other.squared_residuals;
  }
};

// An epoch's visits. Those that stay for the next epoch gather at the front.
struct Order {
  int32_t* entries;
  int64_t count, done = 0, kept = 0;
};

// Goes on with the order, up to entry `until`.
StepSums take_steps(const Problem& problem, const Steps& job, Order& order, int64_t until,
                    Team& team);

}  // namespace isample

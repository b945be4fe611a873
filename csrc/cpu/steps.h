// The inner loop of Algorithm 2 in Zhao and Zhang: one dual step for each row of `order`.
#pragma once

#include "cpu/packed.h"
#include "cpu/team.h"
#include "step_rules.h"
#include "tether.h"

namespace isample {

// All that a quick step needs to know of a packed row, in half a cache line.
struct Card {
  double dual, target, stiffness;
  Extent extent;
};

// An order of cards must be followed by this many more valid entries.
constexpr int64_t kCardsAhead = 16;

struct Steps {
  StepRule rule;
  Coupling coupling;
  double *duals, *iterate;
  double bar;  // a resting row whose urge is below this leaves the order
  // Or null. Each change of a dual is added here, times the number of steps after it in `order`.
  double* lasting_changes;
  // Or null. `order` then lists cards, which hold the duals. `shares` is null if they are all
  // equal.
  Card* cards = nullptr;
  const double* shares = nullptr;
};

// Over the steps that moved, weighted by the rows' shares.
struct StepSums {
  double shares = 0, urges = 0, squared_urges = 0;

  void operator+=(const StepSums& other) {
    shares += other.shares;
    urges += other.urges;
    squared_urges += other.squared_urges;
  }
};

// Shortens `order`, and `count` with it, to the rows that stay.
StepSums take_steps(const Problem& problem, const Steps& job, int32_t* order, int64_t& count,
                    Team& team);

}  // namespace isample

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
  double damping = 1;  // see copies.h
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

// An epoch's visits. Those that stay for the next epoch gather at the front.
struct Order {
  int32_t* entries;
  int64_t count, done = 0, kept = 0;
};

// Goes on with the order, up to entry `until`.
StepSums take_steps(const Problem& problem, const Steps& job, Order& order, int64_t until,
                    Team& team);

}  // namespace isample

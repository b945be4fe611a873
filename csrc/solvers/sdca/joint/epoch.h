// An epoch of algorithm.h in which each visit to a row steps on several of its outputs.
#pragma once

#include "solvers/sdca/round.h"

namespace isample {

struct JointEpoch {
  Distribution distribution;
  Option option;
  ProximalTerm term;
  // For adaptive draws. A light epoch skips the rows and the outputs of little curvature. Dense
  // rows may be multiplied in float32, which leaves the iterate a little off the duals.
  bool light, in_float32;
  uint64_t seed;
};

// Over all ranks.
struct JointResult {
  double steps = 0;  // a visit counts with the share of the outputs that it stepped on
  // Estimates from what the visits found, summed over the outputs.
  double gap = 0, loss = 0;
};

JointResult run_joint_epoch(const Problem& problem, const DualState& state, const JointEpoch& epoch,
                            Team& team);

}  // namespace isample

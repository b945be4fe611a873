// Each rank's steps pull the iterate towards the optimum of its own rows, so its duals agree with a
// point that leads the common one. Along features that many rows share, the steps are slow to undo
// that: one rank's duals must rise as another's fall, and neither may go first.
#pragma once

#include "solvers/sdca/round.h"

namespace isample {

// Moves all ranks' duals at once, each for the loss of its `lead`, as far as that raises the dual.
// Returns the number of rows that the ranks have read.
double realign_duals(const Problem& problem, const DualState& state, const ProximalTerm& term,
                     Team& team);

}  // namespace isample

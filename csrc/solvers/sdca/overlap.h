// Threads and ranks step on copies of the iterate, which are merged at fixed points, so that the
// result does not depend on their timing.
//
// Each copy moves `damping` times as far as its steps warrant, which leaves room for the others'.
// A damping of one for every worker is always safe (CoCoA+), but costs ill-conditioned problems
// much of what the workers gain. Where merges are frequent, the damping follows how much the
// workers' moves have just been seen to overlap.
#pragma once

#include "solvers/sdca/proximal_term.h"
#include "solvers/sdca/tuning.h"

namespace isample {

// The squared length of the sum of the moves, and the sum of their squared lengths.
struct Overlap {
  double together = 0, apart = 0;

  void operator+=(const Overlap& other) {
    together += other.together;
    apart += other.apart;
  }
};

class Damping {
 public:
  explicit Damping(int workers = 1) : workers_(workers) {}

  // For the steps up to the next merge. It is the safe one on demand, and until it has learnt.
  double choose(bool safe = false) {
    const double overlap = lately_.together / lately_.apart;
    return value_ = !safe && overlap >= 0 ? clip(overlap, 1, workers_) : workers_;
  }
  double value() const { return value_; }

  void learn(const Overlap& seen) {
    lately_ = {kOverlapMemory * lately_.together, kOverlapMemory * lately_.apart};
    lately_ += seen;
  }

 private:
  int workers_;
  double value_ = workers_;
  Overlap lately_;
};

}  // namespace isample

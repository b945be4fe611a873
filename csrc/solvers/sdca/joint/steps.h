// The draws and the step of algorithm.h, for visits to several outputs of a row.
#pragma once

#include "solvers/sdca/joint/visits.h"
#include "solvers/sdca/vector_duals.h"

namespace isample {

// An example's x: the row, and those of its outputs that the step is on.
struct Visit {
  int64_t turn, row, count;
  const int32_t* listed;  // null if they are all
};

struct VectorTarget {
  const double* values;  // for each of those outputs; null for cross-entropy
  int64_t own;           // for cross-entropy: the place of the row's class among them
};

class JointSteps {
 public:
  using Drawn = Example<Visit, VectorDual, VectorTarget>;

  JointSteps(const Problem& problem, const DualState& state, const JointEpoch& epoch,
             const Visits& visits, Team& team);

  // Goes on with the visits up to this one.
  template <class Iterate>
  void run(int64_t until, Iterate& v) {
    until_ = until;
    iprox_sdca([this](auto... arguments) { return step(arguments...); }, *this, v);
  }

  bool advance();
  const Drawn& example() const { return drawn_; }
  void store(const Drawn& old, const double* z, VectorDual theta);

  JointResult result;
  double damping = 1;  // see overlap.h

 private:
  void list_outputs();
  VectorDual step(VectorDual theta, const double* z, VectorTarget y, double q);

  const Problem& problem_;
  const DualState& state_;
  const Visits& visits_;
  Team& team_;
  Option option_;
  Coupling coupling_;
  int64_t turn_ = 0, until_ = 0;
  Drawn drawn_{};
  std::vector<int32_t> listed_;
  std::vector<double> duals_, targets_, room_, next_;  // of the visit
};

}  // namespace isample

// Merges the ranks' iterates, as overlap.h describes. A single process has nothing to merge.
//
// Merges among ranks are few, and the moves then overlap fully along features that many rows share,
// and hardly along the others. So each feature also has a damping of its own, and a step factor
// that is as many times smaller. The two cancel in a rank's steps, which are those of a single
// process. In effect the weights of common features are averaged, and those of rare ones added.
#pragma once

#include "solvers/sdca/overlap.h"
#include "solvers/sdca/round.h"

namespace isample {

double merges_per_pass(const Problem& problem);

class Exchange {
 public:
  Exchange(const Problem& problem, const ProximalTerm& term, const DualState& state);

  // How often to merge in an epoch of this many steps, over all ranks.
  int64_t merges_in(double steps) const;
  // The state's lead is measured only on demand.
  void start_epoch(int64_t merges, bool measure_lead);
  void merge();
  // For the steps up to the next merge.
  double damping() const { return damping_.value(); }

  // What this rank's steps work on.
  Problem local_problem;
  ProximalTerm local_term;
  double* local_iterate;

 private:
  template <class Task>
  double sum_over_weights(const Task& task) const;
  double write_message();
  void add_to_lead();
  double take_message();

  const Problem& problem_;
  DualState state_;
  double threshold_, bias_share_;
  double lead_share_ = 0;  // of a merge
  int64_t weights_, length_;
  Buffer<double> copy_, message_, local_factors_;
  Damping damping_;
};

}  // namespace isample

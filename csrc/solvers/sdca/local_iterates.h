// The threads' copies of the iterate, as overlap.h describes them.
#pragma once

#include "runtime/team.h"
#include "solvers/sdca/overlap.h"

namespace isample {

class LocalIterates {
 public:
  LocalIterates(const Problem& problem, const ProximalTerm& term, double* iterate, int members);

  bool merge_often() const { return frequent_; }
  // How often to merge in an epoch of this many steps.
  int64_t merges_in(int64_t steps) const;

  // All members call these, and `merge` equally often. `take` starts from the iterate as it is.
  double* take(int member, Team& team);
  void merge(int member, Team& team);
  // For the steps up to the next merge.
  double damping(int member, int64_t merges_left) {
    return own_[member].damping.choose(merges_left <= kCalmMerges);
  }

 private:
  struct alignas(64) Own {
    Buffer<double> copy;
    Overlap in_span;
    Damping damping;
  };

  Overlap measure(Span span) const;

  double* iterate_;
  int64_t length_;
  int members_;
  Coupling coupling_;
  double bias_scaling_, steps_per_merge_;
  bool frequent_;
  std::vector<Own> own_;
};

}  // namespace isample

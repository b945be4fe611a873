// The rows whose dual is not resting firmly at a bound, dealt among threads.
#pragma once

#include "cpu/ascent.h"
#include "cpu/shard.h"

namespace isample {

class ActiveRows {
 public:
  ActiveRows(const Problem& problem, const DualState& state, const Round& round,
             const double* scores, Team& team);

  int members() const { return shards_.size(); }

  // Returns its number of steps.
  int64_t run_epoch(bool brief, Copies& copies, Team& team);

  // How many threads an epoch of this many steps keeps busy.
  int members_for(double steps, const Team& team) const;
  void deal_again(int new_members, Team& team);

  bool have_duals() const;
  // Until then, the state's duals may be stale.
  void hand_back() const;

  // Such duals never rest. Instead, a round's inner epochs mostly skip the rows of low curvature.
  const bool by_curvature;
  int64_t count = 0;
  StepSums sums;  // of the last epoch

 private:
  void deal(float bar, Team& team);

  const Problem& problem_;
  Round round_;
  Steps job_;
  Buffer<float> urges_;
  std::vector<Shard> shards_;
};

}  // namespace isample

// One thread's part of the working set, and the order in which an epoch visits it.
#pragma once

#include "sampling/random.h"
#include "solvers/sdca/exchange.h"
#include "solvers/sdca/local_iterates.h"
#include "solvers/sdca/steps.h"

namespace isample {

// An epoch has this many exchanges among ranks, and before each this many merges among threads.
struct Merges {
  Exchange& exchange;
  int64_t of_ranks;
  LocalIterates& iterates;
  int64_t of_threads;
  int members;
};

class Shard {
 public:
  Shard() = default;

  // Takes its part of the rows whose dual residual reaches the floor.
  Shard(int64_t n, const float* residuals, float floor, uint64_t seed, int member, int members);

  // Drops the rows that cannot move the iterate. The duals of the rest may then live in the shard,
  // until they are handed back.
  void prepare(const Problem& problem, const Steps& job);
  void hand_back(double* duals) const;
  void take_duals(const double* duals);

  // Each row once, and important rows more often. Skipping the others converges more slowly.
  void draw_by_importance(double gamma);
  // With the loss's curvature at each dual in place of its largest.
  void draw_by_curvature(const Problem& problem, const double* duals, bool subsampled);
  // Frees what only the draws need.
  void stop_drawing();

  // Rows that come to rest leave the order.
  StepSums run_epoch(const Problem& problem, Steps job, const Merges& merges, Team& team);

  // Writes 1 for the rows that are still in the order.
  void mark_visits(float* marks) const;

  int64_t n_rows() const { return n_rows_; }
  int64_t n_visits() const { return n_visits_; }

 private:
  void draw(float least, float mean);

  int member_ = 0;
  int64_t n_rows_ = 0, n_visits_ = 0;
  Buffer<int32_t> rows_, order_;
  Buffer<float> curvatures_, importance_;
  Buffer<WorkingRow> working_rows_;
  Buffer<double> shares_;
  Random random_{0};
};

}  // namespace isample

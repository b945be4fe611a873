// One thread's active rows, and the order in which an epoch visits them.
//
// Visits go by the square root of the paper's p_i. Following p_i itself converges more slowly.
#pragma once

#include "cpu/copies.h"
#include "cpu/steps.h"
#include "random.h"

namespace isample {

class Shard {
 public:
  Shard() = default;

  // Takes its part of the rows whose urge reaches the bar.
  Shard(int64_t n, const float* urges, float bar, uint64_t seed, int member, int members);

  // Drops the rows that cannot move the iterate. With `cards`, the duals of the rest live in the
  // shard until they are handed back.
  void prepare(const Problem& problem, const Coupling& coupling, const double* duals, bool cards);
  bool has_duals(const double* duals) const;  // any that is not 0
  void hand_back(double* duals) const;

  void draw_each_once();
  // Each row once, and stiff rows more often. Skipping the light ones converges more slowly.
  void draw_by_stiffness(double gamma);
  // With the loss's curvature at each dual in place of its largest. A `brief` epoch is half as
  // long, and leaves out most rows of little curvature.
  void draw_by_curvature(const Problem& problem, const double* duals, bool brief);

  // Frees what only the draws need.
  void stop_drawing();

  // Rows that come to rest leave the order.
  StepSums run_epoch(const Problem& problem, Steps job, Copies& copies, int64_t merges, Team& team);

  // Writes 1 for the rows that are still in the order.
  void mark_visits(float* marks) const;

  int64_t n_rows() const { return n_rows_; }
  int64_t n_visits() const { return n_visits_; }

 private:
  void draw(float least, float mean);

  int member_ = 0;
  int64_t n_rows_ = 0, n_visits_ = 0;
  Buffer<int32_t> rows_, order_;
  Buffer<float> stiffness_, importance_;
  Buffer<Card> cards_;
  Buffer<double> shares_;
  Random random_{0};
};

}  // namespace isample

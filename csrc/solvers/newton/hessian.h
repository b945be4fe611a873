// The Hessian of the mean loss, as a list of the rows that have curvature.
#pragma once

#include <vector>

#include "problem/problem.h"
#include "sampling/random.h"
#include "solvers/newton/gram.h"
#include "solvers/newton/tuning.h"

namespace isample {

// Vectors have an entry for each feature, and a last one for the bias.
class Hessian {
 public:
  Hessian(const Problem& problem, uint64_t seed);

  // Takes it at the scores that agree with `duals`.
  void update(const double* duals, Team& team);

  // Whether it is the same at every point.
  bool is_constant() const { return is_quadratic(problem_.loss); }
  // For a Gram matrix of this side: float32 where that saves time, until it has been found wanting.
  Precision precision(int64_t side) const;
  void distrust_float32() { float32_will_do_ = false; }

  int64_t n_curved() const { return all_curved_; }  // over all ranks
  void find_diagonal(double* out, Team& team);
  void multiply(const double* in, double* out, Team& team);

  // Whether a few long rows make up most of the trace.
  bool is_uneven() const { return trace_squares_ * total_ > kUnevenLengths * trace_ * trace_; }

  // From now on, samples measure a row's length with each feature scaled to a curvature of 1, so
  // that they find rare and small features too. Only the first call reads the rows.
  void equilibrate(Team& team);

  // This rank's part of about `count` rows, or of all, weighted so that their Gram matrix estimates
  // the Hessian.
  std::vector<WeightedRow> sample(double count);

  double rows_read = 0;

 private:
  std::vector<WeightedRow> curved_rows();
  const double* norms() const {
    return equilibrated_norms_.data() ? equilibrated_norms_.data() : problem_.squared_norms;
  }

  Problem problem_;
  Random random_;
  Buffer<double> curvatures_;  // c_i loss''
  Buffer<double> equilibrated_norms_;
  Buffer<int32_t> curved_;
  int64_t n_curved_ = 0, all_curved_ = 0;
  bool float32_will_do_ = true;
  double total_ = 0, trace_ = 0, trace_squares_ = 0;
};

}  // namespace isample

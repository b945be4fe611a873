// Newton steps on the primal, for a smooth loss and l2 alone. Where rows are long beside l2 n, no
// order of dual steps keeps up with them.
//
// The direction comes from conjugate gradients over the rows with curvature. The preconditioner is
// the Hessian of an importance sample of those rows, or else the Hessian's diagonal.
#pragma once

#include "cpu/gram.h"

#include "problem.h"
#include "random.h"

namespace isample {

class Newton {
 public:
  Newton(const Problem& problem, uint64_t seed);

  // Moves `point` and its `scores`. `pulls` is that of the duals -derivative(score). Returns the
  // number of rows read.
  double step(double* point, double* scores, const double* pulls, Team& team);

  // Whether the problem's size allows a factored preconditioner, and what one costs in passes.
  static double passes_per_factor(const Matrix& matrix);

 private:
  using Vector = std::vector<double>;

  void find_curved_rows(const double* scores, Team& team);
  void update_preconditioner(Team& team);
  void find_diagonal(Team& team);
  std::vector<WeightedRow> sample_rows(double count);
  void precondition(const Vector& in, Vector& out) const;
  void multiply(const Vector& in, Vector& out, Team& team);
  void conjugate_gradients(Team& team);
  double search_line(const double* point, const double* scores, Team& team);

  Problem problem_;
  Random random_;
  int64_t d_, unknowns_;
  Buffer<double> curvatures_;  // c_i loss''; during the line search, the scores of the direction
  Buffer<int32_t> curved_;
  int64_t n_curved_ = 0;
  double total_curvature_ = 0;
  Vector residual_, direction_, diagonal_;
  Gram gram_;
  bool factored_ = false, fresh_ = false, trusted_ = true;
  double work_since_factoring_ = 0, rows_read_ = 0, last_length_ = 1;
};

}  // namespace isample

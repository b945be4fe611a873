// Newton steps on the primal, for a smooth loss. Where rows are long beside l2 n, no order of dual
// steps keeps up with them.
#pragma once

#include "cpu/certificate.h"
#include "cpu/direction.h"

namespace isample {

// As `sweep` leaves them. The duals are -derivative(score), unless the gap has been closed.
struct PrimalState {
  double *point, *scores, *duals, *pulls;
};

struct NewtonCheck {
  Certificate certificate;
  double rows_read;  // in this call, so far
  std::chrono::steady_clock::time_point time;
};

class Newton {
 public:
  // A `cold` start is one that a sample of the rows can improve on.
  Newton(const Problem& problem, uint64_t seed, bool cold);

  // Steps until the relative gap is within `tol`, `most_rows` have been read, or a report is due.
  // The first call needs nothing but the point.
  std::vector<NewtonCheck> run(const PrimalState& state, double tol, double most_rows, Team& team);

  bool stalled() const;

 private:
  void start(const PrimalState& state, Team& team);
  bool start_from_sample(double* point, Team& team);
  void evaluate(const PrimalState& state, bool scored, Team& team);
  void find_direction(const PrimalState& state, double tol, Team& team);
  bool tighten_duals(const PrimalState& state, double tol, Team& team);
  void step(const PrimalState& state, Team& team);
  bool try_full_step(const PrimalState& state, Team& team);

  Problem problem_;
  int64_t d_;
  Random random_;
  Hessian hessian_;
  std::unique_ptr<Direction> finder_;
  std::vector<double> downhill_, direction_;
  bool cold_, started_ = false, misjudged_ = false;
  int steps_ = 0, setbacks_ = 0;
  Certificate last_{};
  double loss_ = 0, objective_ = 0, rows_read_ = 0;
  // Of the last step: the length that would have been best, and the share of the objective gained.
  double best_length_ = 0, gain_ = 1;
  bool zeros_exact_ = true;
};

}  // namespace isample

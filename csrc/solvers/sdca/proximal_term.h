// Dual steps solve the problem of problem.h plus a proximal term, centred on the point (w0, b0):
//
//   (strength - l2)/2 |w - w0|^2 + strength/(2 bias_scaling) (b - b0)^2,
//
// and the centre moves to the result after every epoch: the proximal point method. The term makes
// the problem strongly convex in the bias, and in w when l2 is 0. One stronger than needed
// accelerates ill-conditioned problems. It vanishes at the optimum.
//
// So the paper's lambda is `strength`, and lambda r is the penalty plus this term. Its iterate is
//
//   v = (u + (strength - l2) w0) / strength,   w = grad r*(v) = soft_threshold(v, l1 / strength),
//
// for the correlation u of the duals. The bias is v's last entry.
//
// Where the features' scales differ, feature j has a strength of its own: strength / f_j, for its
// step factor f_j. Its iterate keeps the units of the others:
//
//   v = (u + (strength / f_j - l2) w0) / strength,   w = f_j soft_threshold(v, l1 / strength).
#pragma once

#include "problem/problem.h"

namespace isample {

struct ProximalTerm {
  double strength;
  double bias_scaling;  // the bias acts as a feature whose square is this
};

// The factors of the equations above: v = scale u + (1 / f_j - l2_share) w0, b = bias_scale u + b0.
struct Coupling {
  double scale, bias_scale, threshold, l2_share;
  const double* step_factors;  // null if all are 1

  // The q of algorithm.h.
  ISAMPLE_SHARED double curvature(double share, double squared_norm) const {
    return share * (scale * squared_norm + bias_scale);
  }

  ISAMPLE_SHARED double factor(int64_t j) const { return step_factors ? step_factors[j] : 1; }
  // The term's own strength for feature j, in units of `strength`.
  ISAMPLE_SHARED double centre_weight(int64_t j) const {
    return (step_factors ? 1 / step_factors[j] : 1) - l2_share;
  }

  ISAMPLE_SHARED double weight(int64_t j, double v) const {
    return factor(j) * soft_threshold(v, threshold);
  }

  // Moves one entry of the centre to `target`, keeping the duals. Returns how far that was.
  ISAMPLE_SHARED double move_centre(int64_t j, double target, double& centre, double& v) const {
    const double move = target - centre;
    v += centre_weight(j) * move;
    centre = target;
    return move;
  }

  ISAMPLE_SHARED double recentre(int64_t j, double& centre, double& v) const {
    return move_centre(j, weight(j, v), centre, v);
  }
};

// As Coupling::move_centre.
ISAMPLE_SHARED double move_bias_centre(double target, double& centre, double& v) {
  const double move = target - centre;
  v += move;
  centre = target;
  return move;
}

// A `damping` of K leaves room for K - 1 others who step at the same time (CoCoA+).
inline Coupling coupling_of(const Problem& problem, const ProximalTerm& term, double damping = 1) {
  const double scale = damping / term.strength;
  return {scale, problem.bias ? scale * term.bias_scaling : 0, problem.l1 / term.strength,
          problem.l2 / term.strength, problem.step_factors};
}

}  // namespace isample

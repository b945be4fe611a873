// Dual steps do not solve the problem of problem.h itself, but that problem plus a tether to the
// current point (w0, b0):
//
//   (strength - l2)/2 |w - w0|^2 + strength/(2 reach) (b - b0)^2,
//
// and the point moves to the result after every epoch: the proximal point method. The tether makes
// the problem strongly convex in the bias, and in w when l2 is 0. A tether stronger than needed
// accelerates ill-conditioned problems. It vanishes at the optimum.
//
// The steps keep an "iterate" v = (pull + (strength - l2) w0) / strength, with the bias last.
#pragma once

#include "problem.h"

namespace isample {

struct Tether {
  double strength;
  double reach;  // the bias acts as a feature whose square is this
};

// How dual steps move the iterate, whose weights are shrink(v, threshold): a change of a_i by 1
// adds c_i (scale x_i, bias_scale) to v.
struct Coupling {
  double scale, bias_scale, threshold;

  // The q of the dual step.
  ISAMPLE_SHARED double stiffness(double share, double squared_norm) const {
    return share * (scale * squared_norm + bias_scale);
  }
};

// A `damping` of K leaves room for K - 1 others who step at the same time (CoCoA+).
inline Coupling coupling_of(const Problem& problem, const Tether& tether, double damping) {
  const double scale = damping / tether.strength;
  return {scale, problem.bias ? scale * tether.reach : 0, problem.l1 / tether.strength};
}

}  // namespace isample

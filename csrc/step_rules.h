// Options I to V of Algorithm 2 in Zhao and Zhang, for a scalar dual: their theta_i is a x_i, and
// q is |x_i|^2 / (lambda n).
#pragma once

#include "losses.h"

namespace isample {

enum class StepRule { exact, line_search, bound, lipschitz, fixed, quick };

template <class Loss>
ISAMPLE_SHARED double next_dual(const Loss& loss, StepRule rule, double a, double z, double y,
                                double q) {
  if (rule == StepRule::exact) return loss.dual_step(a, z, y, q);
  if (rule == StepRule::quick) return loss.quick_step(a, z, y, q);
  const double goal = -loss.derivative(z, y), way = goal - a, gamma = loss.gamma();
  double next;
  if (rule == StepRule::line_search) {
    next = loss.dual_step(a, z, y, q);
  } else if (rule == StepRule::fixed) {
    // Lemma 2's s_i. The single s that Option V prints diverges when row norms differ.
    next = a + way * gamma / (gamma + q);
  } else {
    const double reach = square(rule == StepRule::bound ? way : 2 * loss.lipschitz());
    const double gap = loss.value(z, y) - loss.dual_value(a, y) + a * z;
    // Strong concavity bounds the gap from below, where rounding would lose it.
    const double gain = larger(gap, 0.5 * gamma * square(way)) + 0.5 * gamma * reach;
    next = a + way * smaller(gain / larger(reach * (gamma + q), kTiny), 1);
  }
  return clip(next, smaller(a, goal), larger(a, goal));
}

}  // namespace isample

// Loops over a row's outputs, in the CPU's vector lanes. On CUDA, a Group of threads has the same
// three. Each k stays with one lane, so a loop may read what an earlier one wrote for its k.
#pragma once

#include "runtime/scalar_math.h"

namespace isample {

struct VectorLanes {
  template <class Action>
  void for_each(int64_t count, const Action& action) const {
#pragma omp simd
    for (int64_t k = 0; k < count; ++k) action(k);
  }

  template <class Term>
  double sum_over(int64_t count, const Term& term) const {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t k = 0; k < count; ++k) sum += term(k);
    return sum;
  }

  template <class Term>
  double max_over(int64_t count, const Term& term) const {
    double top = -kInfinity;
#pragma omp simd reduction(max : top)
    for (int64_t k = 0; k < count; ++k) top = larger(term(k), top);
    return top;
  }
};

}  // namespace isample

// The Cholesky factor of a matrix whose rows and columns come and go, each at the cost of a solve.
#pragma once

#include <vector>

#include "runtime/buffer.h"

namespace isample {

class SupportFactor {
 public:
  // Empties it, and makes room for this many members.
  void reset(int64_t capacity);

  const std::vector<int32_t>& members() const { return members_; }

  // `column` has the new member's entries with the present ones, and is overwritten. Its pivot is
  // raised to `least`, so a member that depends on the others gives a long step, not a failure.
  void append(int32_t member, double* column, double diagonal, double least);
  void remove(int64_t place);
  bool has_raised_a_pivot() const { return raised_; }

  // Replaces v, which has an entry for each member, with the solution.
  void solve(double* v) const;

 private:
  double* row(int64_t j) const { return upper_.data() + j * stride_; }

  Buffer<double> upper_;
  int64_t stride_ = 0;
  std::vector<int32_t> members_;
  bool raised_ = false;
};

}  // namespace isample

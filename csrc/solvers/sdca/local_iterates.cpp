#include "solvers/sdca/local_iterates.h"

#include "problem/loops.h"

namespace isample {

LocalIterates::LocalIterates(const Problem& problem, const ProximalTerm& term, double* iterate,
                             int members)
    : iterate_(iterate),
      length_(problem.matrix.n_features + 1),
      members_(members),
      coupling_(coupling_of(problem, term)),
      bias_scaling_(term.bias_scaling),
      steps_per_merge_(members * (kWorkPerMerge + kWorkPerMergedFeature * length_) /
                       row_cost(problem.matrix)),
      frequent_(members > 1 && problem.matrix.n_rows >= kMergesToMeasureOverlap * steps_per_merge_),
      own_(members) {
  for (int member = 0; member < members; ++member) {
    own_[member].damping = Damping(members);
    // Otherwise the first works on the iterate itself, which saves a long vector.
    if (member > 0 || frequent_) own_[member].copy = Buffer<double>(length_);
  }
}

int64_t LocalIterates::merges_in(int64_t steps) const {
  return frequent_ ? larger(steps / steps_per_merge_, kMergesToMeasureOverlap / 2) : 1;
}

double* LocalIterates::take(int member, Team& team) {
  double* copy = own_[member].copy.data();
  if (!frequent_) {
    const Span span = part_of(length_, member, members_);
    for (int other = 1; other < members_; ++other)
      std::copy_n(iterate_ + span.begin, span.size(), own_[other].copy.data() + span.begin);
    team.meet(members_);
  } else {
    std::copy_n(iterate_, length_, copy);
  }
  return copy ? copy : iterate_;
}

Overlap LocalIterates::measure(Span span) const {
  Overlap overlap;
  for (int64_t j = span.begin; j < span.end; ++j) {
    const bool is_bias = j + 1 == length_;
    const double weight = 1 / (is_bias ? bias_scaling_ : coupling_.factor(j));
    double sum = 0, squares = 0;
    for (const Own& own : own_) {
      const double move = is_bias
                              ? own.copy[j] - iterate_[j]
                              : coupling_.weight(j, own.copy[j]) - coupling_.weight(j, iterate_[j]);
      sum += move;
      squares += move * move;
    }
    overlap.together += weight * sum * sum;
    overlap.apart += weight * squares;
  }
  return overlap;
}

void LocalIterates::merge(int member, Team& team) {
  if (members_ == 1) return;
  Own& own = own_[member];
  const Span span = part_of(length_, member, members_);
  team.meet(members_);
  if (frequent_) own.in_span = measure(span);
  const int first = frequent_ ? 0 : 1;
  for (int64_t j = span.begin; j < span.end; ++j) {
    double sum = 0;
    for (int other = first; other < members_; ++other) sum += own_[other].copy[j] - iterate_[j];
    iterate_[j] += sum / own.damping.value();
  }
  if (!frequent_) return;
  team.meet(members_);
  std::copy_n(iterate_, length_, own.copy.data());
  Overlap seen;
  for (const Own& other : own_) seen += other.in_span;
  own.damping.learn(seen);
}

}  // namespace isample

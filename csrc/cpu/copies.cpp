#include "cpu/copies.h"

#include "cpu/row_ops.h"

namespace isample {

Copies::Copies(const Problem& problem, const Tether& tether, double* iterate, int members)
    : iterate_(iterate),
      length_(problem.matrix.n_features + 1),
      members_(members),
      threshold_(problem.l1 / tether.strength),
      reach_(tether.reach),
      steps_per_merge_(members * (5e4 + 30.0 * length_) / row_cost(problem.matrix)),
      frequent_(members > 1 && problem.matrix.n_rows >= 16 * steps_per_merge_),
      own_(members) {
  for (int member = 0; member < members; ++member) {
    own_[member].warranted = members;
    // Otherwise the first works on the iterate itself, which saves a long vector.
    if (member > 0 || frequent_) own_[member].copy = Buffer<double>(length_);
  }
}

int64_t Copies::merges_in(int64_t steps) const {
  return frequent_ ? std::max<int64_t>(steps / steps_per_merge_, 8) : 1;
}

double* Copies::take(int member, Team& team) {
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

Copies::Overlap Copies::measure(Span span) const {
  Overlap overlap;
  for (int64_t j = span.begin; j < span.end; ++j) {
    const bool is_bias = j + 1 == length_;
    const double threshold = is_bias ? 0 : threshold_, weight = is_bias ? 1 / reach_ : 1;
    double sum = 0, squares = 0;
    for (const Own& own : own_) {
      const double move = shrink(own.copy[j], threshold) - shrink(iterate_[j], threshold);
      sum += move;
      squares += move * move;
    }
    overlap.together += weight * sum * sum;
    overlap.apart += weight * squares;
  }
  return overlap;
}

void Copies::merge(int member, Team& team) {
  if (members_ == 1) return;
  Own& own = own_[member];
  const Span span = part_of(length_, member, members_);
  team.meet(members_);
  if (frequent_) own.in_span = measure(span);
  const int first = frequent_ ? 0 : 1;
  for (int64_t j = span.begin; j < span.end; ++j) {
    double sum = 0;
    for (int other = first; other < members_; ++other) sum += own_[other].copy[j] - iterate_[j];
    iterate_[j] += sum / own.damping;
  }
  if (!frequent_) return;
  team.meet(members_);
  std::copy_n(iterate_, length_, own.copy.data());
  constexpr double kFade = 0.8;
  own.lately = {kFade * own.lately.together, kFade * own.lately.apart};
  for (const Own& other : own_) {
    own.lately.together += other.in_span.together;
    own.lately.apart += other.in_span.apart;
  }
  const double overlap = own.lately.together / own.lately.apart;
  own.warranted = overlap >= 0 ? clip(overlap, 1, members_) : members_;
}

}  // namespace isample

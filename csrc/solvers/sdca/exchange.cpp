#include "solvers/sdca/exchange.h"

#include "problem/loops.h"
#include "problem/outputs/row_ops.h"

namespace isample {
namespace {

// One feature's part in a merge.
struct Feature {
  double share;  // the inverse of its damping
  double local_factor, threshold;

  // The copy's entry that has the same weight, and is as many steps from the nearer threshold.
  double localised(double v) const { return share * v + (1 - share) * std::copysign(threshold, v); }
  double shrunk(double v) const { return soft_threshold(v, threshold); }
};

}  // namespace

double merges_per_pass(const Problem& problem) {
  const Matrix whole = problem.whole();
  const double length = (whole.n_features + 1.0) * problem.outputs;
  const double pass = whole.n_rows * (problem.outputs > 1 ? cost_of_outputs(whole, problem.outputs)
                                                          : row_cost(whole));
  const double cheap = pass / (kWorkPerExchange + kWorkPerExchangedEntry * length);
  const double needed =
      problem.outputs > 1 ? kLeastMerges * problem.ranks.size : kMergesOfShortIterate;
  return larger(cheap, clip(kEntriesSentInPass / length, kLeastMerges, needed));
}

Exchange::Exchange(const Problem& problem, const ProximalTerm& term, const DualState& state)
    : local_problem(problem),
      local_term(term),
      local_iterate(state.iterate),
      problem_(problem),
      state_(state),
      threshold_(coupling_of(problem, term).threshold),
      bias_share_(state.merge_shares ? state.merge_shares[problem.matrix.n_features] : 1),
      weights_(problem.matrix.n_features * problem.outputs),
      length_(weights_ + problem.outputs),
      damping_(problem.ranks.size) {
  if (problem.ranks.size == 1) return;
  copy_ = Buffer<double>(length_);
  message_ = Buffer<double>(length_ + 1);
  local_iterate = copy_.data();
  if (!state.merge_shares) return;
  const int64_t d = problem.matrix.n_features;
  if (!std::equal(state.merge_shares, state.merge_shares + d, problem.step_factors)) {
    local_factors_ = Buffer<double>(d + 1);
    for (int64_t j = 0; j <= d; ++j)
      local_factors_[j] = problem.step_factors[j] / (j < d ? state.merge_shares[j] : 1);
  }
  local_problem.step_factors = local_factors_.data();
  local_term.bias_scaling /= bias_share_;
  // The features' own dampings are expected to do, until the moves show otherwise.
  damping_.learn({kTiny, kTiny});
}

// Runs task(entry, feature), with a loop of its own for the usual kind of features.
template <class Task>
double Exchange::sum_over_weights(const Task& task) const {
  const double *shares = state_.merge_shares, *factors = local_problem.step_factors;
  const auto feature = [=, threshold = threshold_](int64_t j) {
    return Feature{shares ? shares[j] : 1, factors ? factors[j] : 1, threshold};
  };
  const int64_t d = problem_.matrix.n_features, outputs = problem_.outputs;
  return vectorised([=, threshold = threshold_](auto) {
    if (outputs == 1 && shares && !factors)
      return lane_sum(d, [=](int64_t j) { return task(j, Feature{shares[j], 1, threshold}); });
    double sum = 0;
    for (int64_t j = 0; j < d; ++j) {
      for (int64_t e = j * outputs; e < (j + 1) * outputs; ++e) sum += task(e, feature(j));
    }
    return sum;
  });
}

int64_t Exchange::merges_in(double steps) const {
  if (problem_.ranks.size == 1) return 1;
  const double in_pass = merges_per_pass(problem_);
  const double least = in_pass < kMergesOfShortIterate ? 1 : kLeastMergesOfShortIterate;
  return larger(std::round(in_pass * steps / problem_.whole().n_rows), least);
}

void Exchange::start_epoch(int64_t merges, bool measure_lead) {
  if (problem_.ranks.size == 1) return;
  sum_over_weights([v = state_.iterate, copy = local_iterate](int64_t e, Feature feature) {
    return copy[e] = feature.localised(v[e]);
  });
  std::copy(state_.iterate + weights_, state_.iterate + length_, local_iterate + weights_);
  lead_share_ = measure_lead && state_.lead ? 1.0 / merges : 0;
  if (lead_share_ > 0) std::fill_n(state_.lead, length_, 0.0);
  damping_.choose();
}

void Exchange::merge() {
  if (problem_.ranks.size == 1) return;
  message_[length_] = write_message();
  problem_.ranks.add_up(message_.data(), length_ + 1);
  if (lead_share_ > 0) add_to_lead();
  damping_.learn({take_message(), message_[length_]});
  damping_.choose();
}

// The iterate's move under this rank's steps. Returns the squared length of the copy's.
double Exchange::write_message() {
  const double *v = state_.iterate, *copy = local_iterate, inverse = 1 / damping();
  double* message = message_.data();
  double squares = sum_over_weights([=](int64_t e, Feature feature) {
    const double start = feature.localised(v[e]);
    message[e] = (copy[e] - start) * inverse;
    return feature.local_factor * square(feature.shrunk(copy[e]) - feature.shrunk(start));
  });
  for (int64_t e = weights_; e < length_; ++e) {
    message[e] = (copy[e] - v[e]) * inverse * bias_share_;
    squares += square(copy[e] - v[e]) / local_term.bias_scaling;
  }
  return squares;
}

// Along a rare feature, a rank leads by its own last steps, which is as it should be.
void Exchange::add_to_lead() {
  const double *v = state_.iterate, *copy = local_iterate, *message = message_.data();
  const double ranks = problem_.ranks.size, mean = damping() / ranks;
  double* lead = state_.lead;
  sum_over_weights([=, part = lead_share_ / (ranks - 1)](int64_t e, Feature feature) {
    const double common = feature.localised(v[e]) + mean * message[e];
    const double ahead = feature.local_factor * (feature.shrunk(copy[e]) - feature.shrunk(common));
    return lead[e] += part * (1 / feature.share - 1) * ahead;
  });
  for (int64_t e = weights_; e < length_; ++e)
    lead[e] += lead_share_ * (copy[e] - v[e] - mean * message[e] / bias_share_);
}

// Returns the squared length of the sum of the copies' moves, as the iterate feels it.
double Exchange::take_message() {
  const double *message = message_.data(), times = damping();
  double *v = state_.iterate, *copy = local_iterate;
  double squares = sum_over_weights([=](int64_t e, Feature feature) {
    const double move = feature.shrunk(v[e] + times * message[e]) - feature.shrunk(v[e]);
    copy[e] = feature.localised(v[e] += message[e]);
    return feature.local_factor * feature.share * square(move);
  });
  for (int64_t e = weights_; e < length_; ++e) {
    squares += square(times * message[e]) / (bias_share_ * local_term.bias_scaling);
    copy[e] = v[e] += message[e];
  }
  return squares;
}

}  // namespace isample

// SDCA over the active rows: those whose dual is not resting firmly at a bound.
//
// Each epoch visits every active row once, and stiff rows more often, in proportion to the square
// root of the paper's p_i. Skipping the light rows instead, or following p_i itself, converges more
// slowly. Threads split the rows and step on copies of the iterate, which are averaged after every
// epoch (CoCoA+), so that the result does not depend on their timing.

#include "cpu/ascent.h"
#include "cpu/draws.h"
#include "cpu/row_ops.h"
#include "cpu/steps.h"

namespace isample {
namespace {

// A resting row stays active while it is about as close to moving as the typical urge is strong.
double bar_after(const StepSums& sums) {
  return -1.4 * std::sqrt(sums.squared_urges / larger(sums.shares, kTiny));
}

// Of the rows that moved, up to a factor that the caller learns from the true gap.
double estimate_gap(const Problem& problem, const StepSums& sums) {
  return visit_loss(problem.loss, [&](auto loss) {
    const double if_smooth = sums.squared_urges / larger(2 * loss.gamma(), kTiny);
    return sums.urges > 0 ? smaller(if_smooth, 0.5 * loss.lipschitz() * sums.urges) : 0;
  });
}

// Here every row has a share of 1.
StepSums survey(const Problem& problem, const double* duals, const double* scores, Span span,
                float* urges) {
  return with_loss(problem.loss, [=, targets = problem.targets](auto loss) {
    double squares = 0, moving = 0;
#pragma omp simd reduction(+ : squares, moving)
    for (int64_t i = span.begin; i < span.end; ++i) {
      const double urge = loss.urge(duals[i], scores[i], targets[i]);
      urges[i] = urge;
      squares += square(larger(urge, 0));
      moving += urge > 0 ? 1.0 : 0.0;
    }
    return StepSums{moving, 0, squares};
  });
}

void blend(double* mean, double rate, const double* point, int64_t length) {
  vectorised([=](auto) {
    for (int64_t j = 0; j < length; ++j) mean[j] += rate * (point[j] - mean[j]);
  });
}

// Keeps the zeros that l1 has made, and the duals.
void move_point(const Problem& problem, const DualState& state, const Tether& tether,
                const double* target) {
  const auto move = [=](int64_t j, double carried) {
    const double change = state.point[j] == 0 ? 0 : target[j] - state.point[j];
    state.iterate[j] += carried * change;
    state.point[j] += change;
  };
  const int64_t d = problem.matrix.n_features;
  vectorised([=, carried = 1 - problem.l2 / tether.strength](auto) {
    for (int64_t j = 0; j < d; ++j) move(j, carried);
  });
  move(d, 1);
}

// One thread's rows, each listed once for every visit that it gets in an epoch.
class Shard {
 public:
  Shard() = default;

  // Rows are dealt in runs, so that threads seldom write to one cache line.
  Shard(int64_t n, const float* urges, float bar, uint64_t seed, int member, int members)
      : random_(seed, member + 1) {
    constexpr int64_t kRun = 64;
    order_ = Buffer<int32_t>(2 * (n / members + kRun + kCardsAhead));
    Random dealer(seed);
    int64_t count = 0;
    for (int64_t first = 0; first < n; first += kRun * members) {
      const int64_t begin = first + (dealer.below(members) + member) % members * kRun;
      for (int64_t i = begin; i < std::min(begin + kRun, n); ++i) {
        order_[count] = i;
        count += urges[i] >= bar;
      }
    }
    count_ = count;
  }

  int64_t size() const { return count_; }

  // Drops the rows that cannot move the iterate, and returns the others' importance.
  Buffer<float> weigh(const Problem& problem, const Coupling& coupling) {
    Buffer<float> importance(count_ + 1);
    const double gamma = gamma_of(problem.loss);
    int64_t kept = 0;
    for (int64_t k = 0; k < count_; ++k) {
      const int32_t i = order_[k];
      const double q = coupling.stiffness(problem.share(i), problem.squared_norms[i]);
      order_[kept] = i;
      importance[kept] = gamma + q;
      kept += q > 0;
    }
    count_ = kept;
    vectorised([=, out = importance.data()](auto) {
      for (int64_t k = 0; k < kept; ++k) out[k] = std::sqrt(std::clamp(out[k], 1e-30f, 1e30f));
    });
    return importance;
  }

  // From here on the order lists cards, which hold the duals until they are handed back.
  void deal_cards(const Problem& problem, const Coupling& coupling, const double* duals) {
    rows_.assign(order_.data(), order_.data() + count_);
    cards_ = Buffer<Card>(count_ + 1);
    cards_[count_] = {};
    const Extent* extents = problem.matrix.packed->extents.data();
    if (problem.sample_weights) shares_ = Buffer<double>(count_);
    for (int64_t k = 0; k < count_; ++k) {
      const int32_t i = rows_[k];
      const double share = problem.share(i);
      cards_[k] = {duals[i], problem.targets[i],
                   coupling.stiffness(share, problem.squared_norms[i]), extents[i]};
      if (problem.sample_weights) shares_[k] = share;
      order_[k] = k;
    }
  }

  void hand_back(double* duals) const {
    for (size_t k = 0; k < rows_.size(); ++k) duals[rows_[k]] = cards_[k].dual;
  }

  // By systematic sampling. There are fewer of them than rows.
  void add_extra_visits(const float* importance) {
    const int64_t rows = count_;
    const auto sum = [=](auto term) {
      return vectorised([=](auto) { return lane_sum(rows, term); });
    };
    const float scale = rows / larger(sum([=](int64_t k) { return importance[k]; }), 1e-30);
    const auto surplus = [=](int64_t k) { return std::max(importance[k] * scale - 1, 0.0f); };
    if (sum(surplus) < 0.05 * rows) return;
    int32_t* extras = order_.data() + rows;
    double owed = random_.uniform();
    int64_t count = 0;
    for (int64_t k = 0; k < rows; ++k) {
      const float excess = importance[k] * scale - 1;
      owed += 0.5f * (excess + fabsf(excess));
      const int64_t due = std::min<int64_t>(owed, rows);
      extras[count] = extras[count + 1] = order_[k];
      for (int64_t e = count + 2; e < due; ++e) extras[e] = order_[k];
      count = due;
    }
    count_ += count;
  }

  StepSums run_epoch(const Problem& problem, Steps job, Team& team) {
    shuffle_quickly(order_.data(), count_, random_);
    std::fill_n(order_.data() + count_, kCardsAhead, 0);
    job.cards = cards_.data();
    job.shares = shares_.data();
    return take_steps(problem, job, order_.data(), count_, team);
  }

 private:
  Buffer<int32_t> order_;
  int64_t count_ = 0;
  std::vector<int32_t> rows_;  // of the cards
  Buffer<Card> cards_;
  Buffer<double> shares_;
  Random random_{0};
};

}  // namespace

RoundResult ascend_active(const Problem& problem, const DualState& state, const Round& round,
                          const double* scores, Team& team) {
  const int64_t n = problem.matrix.n_rows, length = problem.matrix.n_features + 1;
  Buffer<float> urges(n);
  StepSums sums = team.sum(
      n, n, [&](Span span) { return survey(problem, state.duals, scores, span, urges.data()); });
  const int members = team.members_for(sums.shares * row_cost(problem.matrix), length);
  const Coupling coupling = coupling_of(problem, round.tether, round.machines * members);

  std::vector<Shard> shards(members);
  std::vector<Buffer<double>> copies(members);
  std::atomic<int64_t> active{0};
  team.run(members, [&](int member) {
    Shard& shard = shards[member] =
        Shard(n, urges.data(), bar_after(sums), round.seed, member, members);
    const Buffer<float> importance = shard.weigh(problem, coupling);
    active += shard.size();
    if (problem.matrix.packed && round.rule == StepRule::quick)
      shard.deal_cards(problem, coupling, state.duals);
    if (round.sampling == Sampling::active) shard.add_extra_visits(importance.data());
    if (member > 0) copies[member] = Buffer<double>(length);
  });

  RoundResult result{0, active, 0, 0};
  std::vector<StepSums> parts(members);
  double overhead = 0;
  // At a kink the objective is steep on all sides, so the point's noise costs far more than in a
  // smooth valley. A mean that favours the late epochs is closer.
  const bool averaged = gamma_of(problem.loss) == 0 && round.machines == 1 &&
                        length < pass_cost(problem.matrix) / 32 + 1e6;
  const Buffer<double> mean(averaged ? length : 0);
  if (averaged) std::fill_n(mean.data(), length, 0.0);
  const bool tethered = problem.bias || round.tether.strength > problem.l2;
  // Otherwise the steps never look at the point, and it can catch up at the end.
  const bool follows = round.machines == 1 && (tethered || averaged);
  do {
    for (const Shard& shard : shards) result.steps += shard.size();
    team.split(length, (members - 1.0) * length, [&](Span span) {
      for (int member = 1; member < members; ++member) {
        std::copy_n(state.iterate + span.begin, span.size(), copies[member].data() + span.begin);
      }
    });
    team.run(members, [&](int member) {
      double* iterate = member > 0 ? copies[member].data() : state.iterate;
      const Steps job{round.rule, coupling, state.duals, iterate, bar_after(sums), nullptr};
      parts[member] = shards[member].run_epoch(problem, job, team);
    });
    if (members > 1) team.add_up(state.iterate, copies, length, 1.0 / members);
    sums = {};
    for (const StepSums& part : parts) sums += part;
    result.gap_estimate = estimate_gap(problem, sums);
    if (follows) result.gap_estimate += recentre(problem, state, round.tether, team);
    overhead += 4 + (follows || members > 1) * 0.2 * length / row_cost(problem.matrix);
    const double rate = 5.0 / (++result.epochs + 4);
    if (averaged) blend(mean.data(), rate, state.point, length);
    team.poll();
    // With no row to hold it, the point would drift on, far past the rows that were left out.
    if (sums.shares == 0) break;
  } while (result.gap_estimate > round.gap_goal && result.steps + overhead < round.max_steps);
  for (const Shard& shard : shards) shard.hand_back(state.duals);
  if (round.machines == 1 && !follows) recentre(problem, state, round.tether, team);
  if (averaged) move_point(problem, state, round.tether, mean.data());
  return result;
}

}  // namespace isample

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
#include "cpu/tune.h"

namespace isample {
namespace {

// What the visits to some rows saw.
struct Tally {
  double gap = 0, urges = 0, moving = 0, motion = 0, steps = 0;

  void operator+=(const Tally& other) {
    gap += other.gap;
    urges += other.urges;
    moving += other.moving;
    motion += other.motion;
    steps += other.steps;
  }

  // A resting row stays active while it is closer to moving than the typical urge is strong.
  float bar() const { return -TUNE("KEEP", 1) * std::sqrt(urges / larger(moving, 1)); }
};

Tally survey(const Problem& problem, const double* duals, const double* scores, Span span,
             Visit* visits) {
  return with_loss(problem.loss, [=, targets = problem.targets](auto loss) {
    double urges = 0, moving = 0;
#pragma omp simd reduction(+ : urges, moving)
    for (int64_t i = span.begin; i < span.end; ++i) {
      const double urge = loss.urge(duals[i], scores[i], targets[i]);
      visits[i] = {0, float(urge)};
      urges += square(larger(urge, 0));
      moving += urge > 0 ? 1.0 : 0.0;
    }
    return Tally{0, urges, moving};
  });
}

// One thread's rows.
class Shard {
 public:
  Shard() = default;

  // Rows are dealt in runs, so that no two threads write to one cache line.
  Shard(const Problem& problem, const Steps& job, float bar, uint64_t seed, int member, int members)
      : random_(seed, member + 1) {
    constexpr int64_t kRun = 64;
    const int64_t n = problem.matrix.n_rows, deal = kRun * members, most = n / members + kRun + 1;
    rows_ = Buffer<int32_t>(most);
    Random dealer(seed);
    int64_t count = 0;
    for (int64_t first = 0; first < n; first += deal) {
      const int64_t begin = first + (dealer.below(members) + member) % members * kRun;
      for (int64_t i = begin; i < std::min(begin + kRun, n); ++i) {
        rows_[count] = i;
        count += job.visits[i].urge >= bar;
      }
    }
    count_ = count;
    importance_ = Buffer<float>(count);
    order_ = Buffer<int32_t>(2 * count + 2);
    weigh(problem, job.coupling);
  }

  int64_t size() const { return count_; }

  Tally run_epoch(const Problem& problem, const Steps& job, Sampling sampling, Team& team) {
    std::copy_n(rows_.data(), count_, order_.data());
    const int64_t steps =
        count_ + (sampling == Sampling::active ? draw_extra_visits(order_.data() + count_) : 0);
    shuffle(order_.data(), steps, random_);
    const double motion = take_steps(problem, job, order_.data(), steps, team);
    double gap = 0, urges = 0;
    int64_t moving = 0;
    float calmest = 0;
    for (int64_t k = 0; k < count_; ++k) {
      const Visit visit = job.visits[rows_[k]];
      gap += problem.share(rows_[k]) * visit.gap;
      urges += square(std::max(visit.urge, 0.0f));
      moving += visit.urge > 0;
      calmest = std::min(calmest, visit.urge);
    }
    const Tally tally{gap, urges, double(moving), motion, double(steps)};
    const float bar = tally.bar();
    if (calmest < bar) keep_if([&](int64_t k) { return job.visits[rows_[k]].urge >= bar; });
    return tally;
  }

 private:
  void weigh(const Problem& problem, const Coupling& coupling) {
    const double gamma = gamma_of(problem.loss);
    for (int64_t k = 0; k < count_; ++k) {
      const double q = coupling.stiffness(problem.share(rows_[k]), problem.squared_norms[rows_[k]]);
      importance_[k] = q > 0 ? std::sqrt(float(clip(gamma + q, 1e-30, 1e30))) : 0;
    }
    keep_if([&](int64_t k) { return importance_[k] > 0; });
  }

  template <class Condition>
  void keep_if(const Condition& condition) {
    int64_t kept = 0;
    double total = 0;
    float heaviest = 0;
    for (int64_t k = 0; k < count_; ++k) {
      const bool stays = condition(k);
      const float importance = importance_[k] * stays;
      total += importance;
      heaviest = std::max(heaviest, importance);
      rows_[kept] = rows_[k];
      importance_[kept] = importance_[k];
      kept += stays;
    }
    count_ = kept;
    total_importance_ = total;
    heaviest_ = heaviest;
  }

  // Systematic sampling of the extra visits, of which there are fewer than rows. Returns how many.
  int64_t draw_extra_visits(int32_t* extras) {
    const float scale = count_ / larger(total_importance_, 1e-20);
    if (heaviest_ * scale < 1.25f) return 0;
    double owed = random_.uniform();
    int64_t count = 0;
    for (int64_t k = 0; k < count_; ++k) {
      const float surplus = importance_[k] * scale - 1;
      owed += 0.5f * (surplus + fabsf(surplus));
      const int64_t due = std::min<int64_t>(owed, count_);
      extras[count] = extras[count + 1] = rows_[k];
      for (int64_t e = count + 2; e < due; ++e) extras[e] = rows_[k];
      count = due;
    }
    return count;
  }

  Buffer<int32_t> rows_, order_;
  Buffer<float> importance_;
  int64_t count_ = 0;
  double total_importance_ = 0;
  float heaviest_ = 0;
  Random random_{0};
};

}  // namespace

RoundResult ascend_active(const Problem& problem, const DualState& state, const Round& round,
                          const double* scores, Team& team) {
  const int64_t n = problem.matrix.n_rows, length = problem.matrix.n_features + 1;
  Buffer<Visit> visits(n);
  const Tally found = team.sum(
      n, n, [&](Span span) { return survey(problem, state.duals, scores, span, visits.data()); });
  const int members = team.members_for(found.moving * row_cost(problem.matrix), length);
  Tether tether = round.tether;
  const auto job_on = [&](double* iterate) {
    const Coupling coupling = coupling_of(problem, tether, round.machines * members);
    return Steps{round.rule,    coupling, members > 1 ? TUNE("EASE", 1) : 1, state.duals, iterate,
                 visits.data(), nullptr};
  };

  std::vector<Shard> shards(members);
  std::vector<Buffer<double>> copies(members);
  team.run(members, [&](int member) {
    shards[member] = Shard(problem, job_on(nullptr), found.bar(), round.seed, member, members);
    if (member > 0) copies[member] = Buffer<double>(length);
  });
  RoundResult result{};
  for (const Shard& shard : shards) result.active += shard.size();

  std::vector<Tally> tallies(members);
  double work = 0;
  do {
    team.split(length, (members - 1.0) * length, [&](Span span) {
      for (int member = 1; member < members; ++member) {
        std::copy_n(state.iterate + span.begin, span.size(), copies[member].data() + span.begin);
      }
    });
    team.run(members, [&](int member) {
      double* iterate = member > 0 ? copies[member].data() : state.iterate;
      tallies[member] = shards[member].run_epoch(problem, job_on(iterate), round.sampling, team);
    });
    if (members > 1) team.add_up(state.iterate, copies, length, 1.0 / members);
    Tally total;
    for (const Tally& tally : tallies) total += tally;
    total.motion /= members;
    result.steps += total.steps;
    result.motion += total.motion;
    result.gap_estimate = total.gap;
    if (round.machines == 1)
      result.gap_estimate += recentre(problem, state, tether, total.motion, team);
    work += total.steps + 1 + 0.2 * length / row_cost(problem.matrix);
    team.poll();
  } while (result.gap_estimate > round.gap_goal && work < round.max_steps);
  result.strength = tether.strength;
  return result;
}

}  // namespace isample

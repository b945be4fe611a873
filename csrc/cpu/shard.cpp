#include "cpu/shard.h"

#include "cpu/draws.h"
#include "cpu/row_ops.h"

namespace isample {

// Rows are dealt in runs, so that threads seldom write to one cache line.
Shard::Shard(int64_t n, const float* urges, float bar, uint64_t seed, int member, int members)
    : member_(member), random_(seed, member + 1) {
  constexpr int64_t kRun = 64;
  rows_ = Buffer<int32_t>(n / members + kRun + 1);
  int32_t* rows = rows_.data();
  Random dealer(seed);
  int64_t count = 0;
  for (int64_t first = 0; first < n; first += kRun * members) {
    const int64_t begin = first + (dealer.below(members) + member) % members * kRun;
    for (int64_t i = begin; i < std::min(begin + kRun, n); ++i) {
      rows[count] = i;
      count += urges[i] >= bar;
    }
  }
  n_rows_ = count;
}

void Shard::prepare(const Problem& given, const Coupling& given_coupling, const double* duals,
                    bool with_cards) {
  const Problem problem = given;
  const Coupling coupling = given_coupling;
  const int64_t count = n_rows_;
  order_ = Buffer<int32_t>(2 * count + count / 1024 + 2 * kCardsAhead);
  stiffness_ = Buffer<float>(count);
  importance_ = Buffer<float>(count);
  if (with_cards) cards_ = Buffer<Card>(count);
  if (with_cards && problem.sample_weights) shares_ = Buffer<double>(count);
  const Extent* extents = with_cards ? problem.matrix.packed->extents.data() : nullptr;
  int32_t* rows = rows_.data();
  float* stiffness = stiffness_.data();
  Card* cards = cards_.data();
  double* shares = shares_.data();
  int64_t kept = 0;
  for (int64_t k = 0; k < count; ++k) {
    const int32_t i = rows[kept] = rows[k];
    const double share = problem.share(i), q = coupling.stiffness(share, problem.squared_norms[i]);
    stiffness[kept] = smaller(q, 1e30);
    if (cards) cards[kept] = {duals[i], problem.targets[i], q, extents[i]};
    if (shares) shares[kept] = share;
    kept += q > 0;
  }
  n_rows_ = kept;
}

bool Shard::has_duals(const double* duals) const {
  return std::any_of(rows_.data(), rows_.data() + n_rows_,
                     [=](int32_t i) { return duals[i] != 0; });
}

void Shard::hand_back(double* duals) const {
  for (int64_t k = 0; cards_.data() && k < n_rows_; ++k) duals[rows_[k]] = cards_[k].dual;
}

void Shard::mark_visits(float* marks) const {
  for (int64_t k = 0; k < n_visits_; ++k) marks[cards_.data() ? rows_[order_[k]] : order_[k]] = 1;
}

void Shard::stop_drawing() {
  stiffness_ = {};
  importance_ = {};
  if (!cards_.data()) rows_ = {};
}

void Shard::draw_each_once() {
  n_visits_ = n_rows_;
  if (cards_.data()) return std::iota(order_.data(), order_.data() + n_rows_, 0);
  std::copy_n(rows_.data(), n_rows_, order_.data());
}

void Shard::draw_by_stiffness(double gamma) {
  vectorised([count = n_rows_, least = float(clip(gamma, 1e-30, 1e30)), q = stiffness_.data(),
              out = importance_.data()](auto) {
    for (int64_t k = 0; k < count; ++k) out[k] = std::sqrt(least + q[k]);
  });
  draw(1, 1);
}

void Shard::draw_by_curvature(const Problem& problem, const double* duals, bool brief) {
  const float total =
      with_loss(problem.loss, [=, count = n_rows_, rows = rows_.data(), cards = cards_.data(),
                               q = stiffness_.data(), out = importance_.data()](auto loss) {
        float sum = 0;
        if constexpr (decltype(loss)::kCurvatureVaries) {
          for (int64_t k = 0; k < count; ++k) out[k] = cards ? cards[k].dual : duals[rows[k]];
#pragma omp simd reduction(+ : sum)
          for (int64_t k = 0; k < count; ++k)
            sum += out[k] = std::sqrt(float(loss.curvature_at_dual(out[k], 0)) * q[k]);
        }
        return sum;
      });
  if (!(total > 1e-15)) return draw_by_stiffness(gamma_of(problem.loss));
  brief ? draw(0.06, 0.48) : draw(1, 1);
}

// By systematic sampling: `mean` visits for a row of mean importance, but at least `least`.
void Shard::draw(float least, float mean) {
  const int64_t count = n_rows_;
  float* visits = importance_.data();
  const double total = vectorised([=](auto) {
    const float scale = mean * count / lane_sum(count, [=](int64_t k) { return visits[k]; });
    return lane_sum(count,
                    [=](int64_t k) { return visits[k] = std::max(visits[k] * scale, least); });
  });
  if (least == 1 && total < 1.05 * count) return draw_each_once();

  // In fixed point, with four copies written at once, since a branch on their number mispredicts.
  constexpr uint64_t kBurst = 4, kOne = 1 << 24;
  const int32_t* rows = cards_.data() ? nullptr : rows_.data();
  int32_t* order = order_.data();
  uint64_t owed = random_.below(kOne), filled = 0;
  for (int64_t k = 0; k < count; ++k) {
    owed += int64_t(visits[k] * kOne);
    const int32_t entry = rows ? rows[k] : k;
    std::fill_n(order + filled, kBurst, entry);
    if (owed / kOne > filled + kBurst) std::fill(order + filled, order + owed / kOne, entry);
    filled = owed / kOne;
  }
  n_visits_ = filled;
}

StepSums Shard::run_epoch(const Problem& problem, Steps job, Copies& copies, int64_t merges,
                          Team& team) {
  // Each jump to a far row waits for the page tables, so a large matrix is read in short runs.
  const Matrix& matrix = problem.matrix;
  const bool in_runs = !matrix.packed && matrix.n_rows > (1 << 17) && row_cost(matrix) < 100 &&
                       n_visits_ > matrix.n_rows / 16;
  if (in_runs) {
    shuffle_in_runs(order_.data(), n_visits_, random_);
  } else {
    shuffle_quickly(order_.data(), n_visits_, random_);
  }
  std::fill_n(order_.data() + n_visits_, kCardsAhead, 0);
  job.cards = cards_.data();
  job.shares = shares_.data();
  job.iterate = copies.take(member_, team);
  Order order{order_.data(), n_visits_};
  StepSums sums;
  for (int64_t part = 1; part <= merges; ++part) {
    job.damping = copies.damping(member_, merges - part + 1);
    sums += take_steps(problem, job, order, order.count * part / merges, team);
    copies.merge(member_, team);
  }
  n_visits_ = order.kept;
  return sums;
}

}  // namespace isample

#include "solvers/sdca/shard.h"

#include "problem/loops.h"
#include "sampling/draws.h"
#include "solvers/sdca/tuning.h"

namespace isample {
namespace {

// Importance is kept in float32, whose sums and products of such numbers stay in range.
float within_float_range(double x) { return clip(x, 1e-30, 1e30); }

}  // namespace

// Rows are dealt in runs, so that threads seldom write to one cache line.
Shard::Shard(int64_t n, const float* residuals, float floor, uint64_t seed, int member, int members)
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
      count += residuals[i] >= floor;
    }
  }
  n_rows_ = count;
}

void Shard::prepare(const Problem& given, const Steps& job) {
  // Local copies, which the stores below cannot alias.
  const Problem problem = given;
  const Coupling coupling = job.coupling;
  const double* duals = job.duals;
  const int64_t count = n_rows_;
  // An epoch has at most two visits for each row, and a few more by rounding.
  order_ = Buffer<int32_t>(2 * count + count / 1024 + 2 * kWorkingRowsAhead);
  curvatures_ = Buffer<float>(count);
  importance_ = Buffer<float>(count);
  const bool gathers = problem.matrix.packed && job.option == Option::quick;
  if (gathers) working_rows_ = Buffer<WorkingRow>(count);
  if (gathers && problem.sample_weights) shares_ = Buffer<double>(count);
  const Extent* extents = gathers ? problem.matrix.packed->extents.data() : nullptr;
  int32_t* rows = rows_.data();
  float* curvatures = curvatures_.data();
  WorkingRow* working_rows = working_rows_.data();
  double* shares = shares_.data();
  int64_t kept = 0;
  for (int64_t k = 0; k < count; ++k) {
    const int32_t i = rows[kept] = rows[k];
    const double share = problem.share(i), q = coupling.curvature(share, problem.squared_norms[i]);
    curvatures[kept] = within_float_range(q);
    if (working_rows) working_rows[kept] = {duals[i], problem.targets[i], q, extents[i]};
    if (shares) shares[kept] = share;
    kept += q > 0;
  }
  n_rows_ = kept;
}

void Shard::hand_back(double* duals) const {
  for (int64_t k = 0; working_rows_.data() && k < n_rows_; ++k)
    duals[rows_[k]] = working_rows_[k].dual;
}

void Shard::take_duals(const double* duals) {
  for (int64_t k = 0; working_rows_.data() && k < n_rows_; ++k)
    working_rows_[k].dual = duals[rows_[k]];
}

void Shard::mark_visits(float* marks) const {
  for (int64_t k = 0; k < n_visits_; ++k)
    marks[working_rows_.data() ? rows_[order_[k]] : order_[k]] = 1;
}

void Shard::stop_drawing() {
  curvatures_ = {};
  importance_ = {};
  if (!working_rows_.data()) rows_ = {};
}

void Shard::draw_by_importance(double gamma) {
  vectorised([count = n_rows_, gamma = within_float_range(gamma), q = curvatures_.data(),
              out = importance_.data()](auto) {
    for (int64_t k = 0; k < count; ++k) out[k] = importance(Distribution::adaptive, gamma, 1, q[k]);
  });
  draw(1, kMeanVisits);
}

void Shard::draw_by_curvature(const Problem& problem, const double* duals, bool subsampled) {
  const float total = with_loss(
      problem.loss, [=, count = n_rows_, rows = rows_.data(), working_rows = working_rows_.data(),
                     q = curvatures_.data(), out = importance_.data()](auto loss) {
        float sum = 0;
        if constexpr (decltype(loss)::kCurvatureVaries) {
          for (int64_t k = 0; k < count; ++k)
            out[k] = working_rows ? working_rows[k].dual : duals[rows[k]];
#pragma omp simd reduction(+ : sum)
          for (int64_t k = 0; k < count; ++k)
            sum += out[k] = std::sqrt(float(loss.curvature_at_dual(out[k], 0)) * q[k]);
        }
        return sum;
      });
  // Duals of 0 have no curvature to go by, so a fit's first epoch visits every row.
  constexpr float kNone = 1e-15;
  if (!(total > kNone)) return draw_by_importance(gamma_of(problem.loss));
  subsampled ? draw(kSubsampledLeastVisits, kSubsampledMeanVisits) : draw(1, kMeanVisits);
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
  if (least == 1 && total < kLeastUnevenEpoch * count) std::fill_n(visits, count, 1.0f);

  // In fixed point, with four copies written at once, since a branch on their number mispredicts.
  constexpr uint64_t kBurst = 4, kOne = 1 << 24;
  const int32_t* rows = working_rows_.data() ? nullptr : rows_.data();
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

StepSums Shard::run_epoch(const Problem& problem, Steps job, const Merges& merges, Team& team) {
  shuffle_quickly(order_.data(), n_visits_, random_);
  std::fill_n(order_.data() + n_visits_, kWorkingRowsAhead, 0);
  job.working_rows = working_rows_.data();
  job.shares = shares_.data();
  Order order{order_.data(), n_visits_};
  StepSums sums;
  const int64_t parts = merges.of_ranks * merges.of_threads;
  for (int64_t part = 1; part <= parts; ++part) {
    if ((part - 1) % merges.of_threads == 0) job.iterate = merges.iterates.take(member_, team);
    job.damping = merges.exchange.damping() * merges.iterates.damping(member_, parts - part + 1);
    sums += take_steps(problem, job, order, order.count * part / parts, team);
    merges.iterates.merge(member_, team);
    if (part % merges.of_threads > 0 || problem.ranks.size == 1) continue;
    team.meet(merges.members);
    if (member_ == 0) merges.exchange.merge();
    team.meet(merges.members);
  }
  n_visits_ = order.kept;
  return sums;
}

}  // namespace isample

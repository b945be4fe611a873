#include "solvers/sdca/joint/steps.h"

#include "problem/loops.h"
#include "problem/outputs/row_ops.h"
#include "runtime/lanes.h"

namespace isample {
namespace {

// What a visit has found, before its step.
struct Found {
  double gap, loss;
};

Found step_on_classes(int64_t count, int64_t own, const double* a, const double* z, double q,
                      double* p, double* next) {
  return vectorised([=](auto) {
    const CrossEntropy<VectorLanes> loss{{}, count, own};
    loss.quick_step(a, z, q, p, next);
    // The Kullback-Leibler divergence, to second order.
    const double gap = loss.lanes.sum_over(count, [=](int64_t k) {
      const double x = loss.probability(a, k);
      return square(p[k] - x) / (p[k] + x + kTiny);
    });
    return Found{gap, -floored_log(p[own])};
  });
}

Found step_on_each(LossChoice choice, int64_t count, const double* y, const double* a,
                   const double* z, double q, double* next) {
  return with_loss(choice, [=](auto loss) {
    double gap = 0, total = 0;
#pragma omp simd reduction(+ : gap, total)
    for (int64_t k = 0; k < count; ++k) {
      const double value = loss.value(z[k], y[k]);
      next[k] = loss.quick_step(a[k], z[k], y[k], q);
      gap += value - loss.dual_value(a[k], y[k]) + a[k] * z[k];
      total += value;
    }
    return Found{gap, total};
  });
}

}  // namespace

JointSteps::JointSteps(const Problem& problem, const DualState& state, const JointEpoch& epoch,
                       const Visits& visits, Team& team)
    : problem_(problem),
      state_(state),
      visits_(visits),
      team_(team),
      option_(epoch.option),
      coupling_(coupling_of(problem, epoch.term)),
      listed_(problem.outputs + 1),
      duals_(problem.outputs),
      targets_(problem.outputs),
      room_(problem.outputs),
      next_(problem.outputs) {}

bool JointSteps::advance() {
  const int64_t outputs = problem_.outputs;
  const bool coupled = problem_.loss.kind == kCrossEntropy;
  while (turn_ < until_) {
    if (turn_ % kRowsPerPoll == 0) team_.poll();
    const int64_t i = visits_.order[turn_];
    const int64_t coming = visits_.order[std::min(turn_ + 2, visits_.count - 1)];
    AllOutputs{outputs}.prefetch(state_.duals + coming * outputs);
    AllOutputs{coupled ? 1 : outputs}.prefetch(problem_.targets + coming * (coupled ? 1 : outputs));
    prefetch_line(problem_.squared_norms + coming);
    const double c = problem_.share(i);
    drawn_ = {{turn_++, i, outputs, nullptr},
              coupled ? VectorTarget{nullptr, int64_t(problem_.targets[i])}
                      : VectorTarget{problem_.targets + i * outputs, 0},
              c,
              damping * coupling_.curvature(c, problem_.squared_norms[i]),
              {state_.duals + i * outputs}};
    if (visits_.least_curvature > 0) list_outputs();
    if (drawn_.x.count > coupled) return true;
  }
  return false;
}

void JointSteps::list_outputs() {
  Visit& visit = drawn_.x;
  VectorTarget& y = drawn_.y;
  find_curvatures(problem_, state_.duals, visit.row, room_.data());
  if (!y.values) room_[y.own] = kInfinity;
  int64_t count = 0;
  for (int64_t k = 0; k < problem_.outputs; ++k) {
    listed_[count] = k;
    count += room_[k] >= visits_.least_curvature;
  }
  for (int64_t k = 0; k < count; ++k) {
    duals_[k] = drawn_.theta.entries[listed_[k]];
    if (y.values) targets_[k] = y.values[listed_[k]];
  }
  y = y.values ? VectorTarget{targets_.data(), 0}
               : VectorTarget{nullptr,
                              std::find(listed_.begin(), listed_.end(), y.own) - listed_.begin()};
  visit.count = count;
  visit.listed = listed_.data();
  drawn_.theta = {duals_.data()};
}

VectorDual JointSteps::step(VectorDual theta, const double* z, VectorTarget y, double q) {
  const int64_t count = drawn_.x.count;
  const double* a = theta.entries;
  double *room = room_.data(), *next = next_.data();
  result.steps += 1.0 * count / problem_.outputs;
  if (option_ != Option::quick) {
    vectorised([=, option = option_](auto) {
      next_vector_dual(CrossEntropy<VectorLanes>{{}, count, y.own}, option, a, z, q, room, next);
    });
    return {next};
  }
  const Found found = y.values ? step_on_each(problem_.loss, count, y.values, a, z, q, next)
                               : step_on_classes(count, y.own, a, z, q, room, next);
  const double weight = drawn_.c / (visits_.expected.empty() ? 1 : visits_.expected[drawn_.x.row]);
  result.gap += weight * found.gap;
  result.loss += weight * found.loss;
  return std::equal(next, next + count, a) ? theta : VectorDual{next};
}

void JointSteps::store(const Drawn& old, const double*, VectorDual theta) {
  if (!(theta != old.theta)) return;
  const Visit& visit = old.x;
  const int64_t first = visit.row * problem_.outputs;
  for (int64_t k = 0; state_.averaging_sums && k < visit.count; ++k)
    state_.averaging_sums[first + k] += (theta - old.theta)[k] * (visits_.count - 1 - visit.turn);
  if (!visit.listed) std::copy_n(theta.entries, visit.count, state_.duals + first);
  for (int64_t k = 0; visit.listed && k < visit.count; ++k)
    state_.duals[first + visit.listed[k]] = theta.entries[k];
}

}  // namespace isample

#include "solvers/newton/l1/active_set.h"

namespace isample {
namespace {

void update_factor(Subproblem<GramModel>& problem, Team& team) {
  SupportFactor& factor = problem.model.factor;
  const std::vector<Coordinate>& coordinates = problem.coordinates;
  const std::vector<int32_t>& members = factor.members();
  if (members.empty()) factor.reset(coordinates.size());
  std::vector<bool> is_member(coordinates.size());
  for (int64_t place = int64_t(members.size()) - 1; place >= 0; --place) {
    is_member[members[place]] = true;
    if (coordinates[members[place]].weight == 0) factor.remove(place);
  }
  std::vector<const Coordinate*> joining;
  for (const Coordinate& c : coordinates) {
    if (c.weight != 0 && !is_member[c.place]) joining.push_back(&c);
  }
  // The last are the cheapest to remove, so those come last that are the likeliest to leave.
  const auto effect = [](const Coordinate* c) { return c->curvature * square(c->weight); };
  std::sort(joining.begin(), joining.end(),
            [&](auto* a, auto* b) { return effect(a) > effect(b); });
  std::vector<double> column(coordinates.size());
  for (const Coordinate* c : joining) {
    for (size_t k = 0; k < members.size(); ++k)
      column[k] = problem.coupling(*c, coordinates[members[k]]);
    factor.append(c->place, column.data(), c->curvature, problem.model.rounding() * c->curvature);
    team.poll();
  }
}

}  // namespace

void minimise_over_support(Subproblem<GramModel>& problem, Team& team) {
  update_factor(problem, team);
  if (problem.model.is_too_coarse()) return;
  SupportFactor& factor = problem.model.factor;
  const std::vector<int32_t> support = factor.members();
  std::vector<double> weights(problem.coordinates.size()), pulls, step;
  for (const int32_t k : support) {
    const Coordinate& c = problem.coordinates[k];
    weights[k] = c.weight;
    pulls.push_back(problem.pull(c) - std::copysign(problem.l1, c.weight));
  }
  for (const std::vector<int32_t>& members = factor.members(); !members.empty(); team.poll()) {
    step = pulls;
    factor.solve(step.data());
    if (!std::isfinite(inner(step.data(), step.data(), step.size()))) break;
    double length = 1;
    int64_t blocking = -1;
    for (size_t place = 0; place < members.size(); ++place) {
      const double weight = weights[members[place]],
                   sign = problem.coordinates[members[place]].weight;
      if ((weight + length * step[place]) * sign >= 0) continue;
      length = larger(-weight / step[place], 0);
      blocking = place;
    }
    for (size_t place = 0; place < members.size(); ++place) {
      weights[members[place]] += length * step[place];
      pulls[place] *= 1 - length;
    }
    if (blocking < 0) break;
    weights[members[blocking]] = 0;
    pulls.erase(pulls.begin() + blocking);
    factor.remove(blocking);
  }
  vectorised([&](auto) {
    for (const int32_t k : support) problem.set(problem.coordinates[k], weights[k]);
  });
}

double cost_of_factoring_support(const Subproblem<GramModel>& problem) {
  double support = 0, kept = 0;
  for (const Coordinate& c : problem.coordinates) support += c.weight != 0;
  for (const int32_t k : problem.model.factor.members()) kept += problem.coordinates[k].weight != 0;
  const auto from_nothing = [](double size) {
    return size * size * (size / kSupportTermsPerWork + kCostOfSupportEntry);
  };
  return from_nothing(support) - from_nothing(kept);
}

}  // namespace isample

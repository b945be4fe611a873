#include "solvers/sdca/realign.h"

#include "problem/cross_entropy.h"
#include "problem/loops.h"
#include "problem/outputs/passes.h"
#include "runtime/lanes.h"

namespace isample {
namespace {

// Of the dual along the changes, and the rows that were read to find them.
struct Line {
  double slope = 0, curvature = 0, rows_read = 0;

  void operator+=(const Line& other) {
    slope += other.slope;
    curvature += other.curvature;
    rows_read += other.rows_read;
  }
};

template <class Loss>
bool is_free(const Loss& loss, double dual, double y) {
  return (loss.curvature_at_dual(dual, y) > 0) & (dual != 0);
}

// A dual step for a score that has fallen by `lead`, which stops at a kink. It goes by the loss's
// curvature where it ends: that is the same on all ranks, so their changes cancel.
template <class Loss>
double change_for(const Loss& loss, double dual, double y, double c, double q, double lead,
                  Line& line) {
  if (!is_free(loss, dual, y)) return 0;
  const auto step = [&](double gamma) { return loss.nearest_dual(dual + lead / (gamma + q), y); };
  double gamma = loss.gamma();
  if constexpr (Loss::kCurvatureVaries) {
    const auto gamma_at = [&](double a) { return 1 / (loss.curvature_at_dual(a, y) + kTiny); };
    gamma = gamma_at(step(gamma_at(dual)));
  }
  const double next = step(gamma), change = (gamma == 0 && next * dual < 0 ? 0 : next) - dual;
  line.slope += c * change * lead;
  line.curvature += c * change * gamma * change;
  return change;
}

Line plan_block(const Problem& problem, const DualState& state, const Coupling& coupling,
                Span block, double* changes, double* correlation) {
  const int64_t d = problem.matrix.n_features;
  int64_t listed[kLongestBlock], count = 0;
  Line line;
  std::fill_n(changes + block.begin, block.size(), 0.0);
  visit_loss(problem.loss, [&](auto loss) {
    in_turn(problem.matrix, block, [&](int64_t i) {
      listed[count] = i;
      count += is_free(loss, state.duals[i], problem.targets[i]) & (problem.share(i) > 0);
    });
  });
  with_rows(problem.matrix, [&](auto rows) {
    for (int64_t k = 0; k < std::min(kFetchAhead, count); ++k) prefetch(rows[listed[k]]);
    for (int64_t k = 0; k < count; ++k) {
      prefetch(rows[listed[std::min(k + kFetchAhead, count - 1)]]);
      changes[listed[k]] = dot(rows[listed[k]], state.lead) + state.lead[d];
    }
  });
  with_loss(problem.loss, [&](auto loss) {
    for (int64_t k = 0; k < count; ++k) {
      const int64_t i = listed[k];
      const double c = problem.share(i), q = coupling.curvature(c, problem.squared_norms[i]);
      changes[i] =
          change_for(loss, state.duals[i], problem.targets[i], c, q + kTiny, changes[i], line);
    }
  });
  with_rows(problem.matrix, [&](auto rows) {
    for (int64_t k = 0; k < count; ++k) {
      const double factor = problem.share(listed[k]) * changes[listed[k]];
      add_scaled(rows[listed[k]], factor, correlation);
      correlation[d] += factor;
    }
  });
  line.rows_read = count;
  return line;
}

// Both plans write the changes of the duals, and their correlation followed by their line.
void plan_for_one_output(const Problem& problem, const DualState& state, const Coupling& coupling,
                         double* changes, double* message, Team& team) {
  const Matrix& matrix = problem.matrix;
  const int64_t length = matrix.n_features + 1;
  team.accumulate(matrix.n_rows, pass_cost(matrix), message, length + 3,
                  [&](Span span, double* out) {
                    in_blocks(matrix, span, team, [&](Span block) {
                      const Line line = plan_block(problem, state, coupling, block, changes, out);
                      out[length] += line.slope, out[length + 1] += line.curvature,
                          out[length + 2] += line.rows_read;
                    });
                    return 0;
                  });
}

// Replaces the `leads` of a row's classes with the changes of its duals. Half of a step for twice
// the leads goes by the curvature where it ends.
void plan_for_classes(int64_t count, int64_t own, const double* a, double c, double q,
                      double* leads, double* room, Line& line) {
  vectorised([&](auto) {
    const CrossEntropy<VectorLanes> loss{{}, count, own};
    double *scores = room, *next = room + count;
    loss.lanes.for_each(
        count, [=](int64_t k) { scores[k] = floored_log(loss.probability(a, k)) - 2 * leads[k]; });
    loss.quick_step(a, scores, q, room + 2 * count, next);
    line.slope +=
        c / 2 * loss.lanes.sum_over(count, [=](int64_t k) { return (next[k] - a[k]) * leads[k]; });
    line.curvature += c * loss.lanes.sum_over(count, [=](int64_t k) {
      leads[k] = (next[k] - a[k]) / 2;
      return 2 * square(leads[k]) / (loss.probability(a, k) + loss.probability(next, k) + kTiny);
    });
  });
}

void plan_for_outputs(const Problem& problem, const DualState& state, const Coupling& coupling,
                      double* changes, double* message, Team& team) {
  const int64_t n = problem.matrix.n_rows, outputs = problem.outputs;
  score_outputs(problem.matrix, state.lead, outputs, changes, team);
  std::vector<double> shares(n);
  const Line total = team.sum(n, n * outputs, [&](Span span) {
    Line line{0, 0, 1.0 * span.size()};
    std::vector<double> room(3 * outputs);
    for (int64_t i = span.begin; i < span.end; ++i) {
      const double c = shares[i] = problem.share(i);
      const double q = coupling.curvature(c, problem.squared_norms[i]);
      const double* a = state.duals + i * outputs;
      double* row = changes + i * outputs;
      if (problem.loss.kind == kCrossEntropy) {
        plan_for_classes(outputs, problem.targets[i], a, c, q, row, room.data(), line);
        continue;
      }
      visit_loss(problem.loss, [&, y = problem.targets + i * outputs](auto loss) {
        for (int64_t k = 0; k < outputs; ++k)
          row[k] = change_for(loss, a[k], y[k], c, q, row[k], line);
      });
    }
    return line;
  });
  correlate_outputs(problem.matrix, shares.data(), changes, outputs, message, team);
  double* line = message + (problem.matrix.n_features + 1) * outputs;
  line[0] = total.slope, line[1] = total.curvature, line[2] = total.rows_read;
}

}  // namespace

double realign_duals(const Problem& problem, const DualState& state, const ProximalTerm& term,
                     Team& team) {
  const int64_t d = problem.matrix.n_features, outputs = problem.outputs;
  const int64_t entries = problem.matrix.n_rows * outputs, length = (d + 1) * outputs;
  const Coupling coupling = coupling_of(problem, term);
  const Buffer<double> changes(entries), message(length + 3);
  const auto plan = outputs == 1 ? plan_for_one_output : plan_for_outputs;
  plan(problem, state, coupling, changes.data(), message.data(), team);
  problem.ranks.add_up(message.data(), length + 3);

  // What is left of the changes' correlation moves the iterate, at a price.
  Line line{message[length], message[length + 1], message[length + 2]};
  double* move = message.data();
  for (int64_t j = 0; j <= d; ++j) {
    const double scale = j < d ? coupling.scale : coupling.bias_scale;
    for (int64_t e = j * outputs; e < (j + 1) * outputs; ++e) {
      line.curvature += (j < d ? coupling.factor(j) : 1) * scale * square(move[e]);
      move[e] *= scale;
    }
  }
  if (!(line.slope > 0 && line.curvature < kInfinity)) return line.rows_read;
  const double share = smaller(line.slope / line.curvature, 1);
  vectorised([=, changes = changes.data()](auto) {
    for (int64_t e = 0; e < entries; ++e) state.duals[e] += share * changes[e];
    for (int64_t e = 0; e < length; ++e) state.iterate[e] += share * move[e];
  });
  return line.rows_read;
}

}  // namespace isample

#include "problem/outputs/passes.h"

#include "problem/cross_entropy.h"
#include "problem/loops.h"
#include "problem/outputs/panel.h"
#include "problem/outputs/row_ops.h"
#include "runtime/lanes.h"

namespace isample {
namespace {

// Dense rows are copied this many at a time. They stay in the second-level cache while all the
// outputs pass by.
constexpr int64_t kPanelRows = 32;
// In the units of row_cost: an exponential or a logarithm.
constexpr double kCostOfEntry = 2;

using Dense = Products<double>;

// Runs task(panel, its rows, upcoming) over some features of a span of dense rows.
template <class Task>
void in_panels(const Matrix& matrix, Span span, Span features, Team& team, const Task& task) {
  const Panel<double> panel(kPanelRows, features.size());
  for (int64_t first = span.begin; first < span.end; first += kPanelRows) {
    const int64_t last = std::min(first + kPanelRows, span.end);
    for (int64_t i = first; i < last; ++i)
      Dense::copy_row(matrix, i, features, nullptr, panel[i - first]);
    const char* starts[kPanelRows];
    const int64_t coming = std::min(kPanelRows, span.end - last);
    for (int64_t r = 0; r < coming; ++r) starts[r] = start_of(matrix, last + r, features);
    Upcoming upcoming = upcoming_rows(matrix, features, starts, coming);
    task(panel, Span{first, last}, upcoming);
    team.poll();
  }
}

// Runs task(row, i) over a span of sparse rows.
template <class Task>
void for_sparse_rows(const Matrix& matrix, Span span, Team& team, const Task& task) {
  visit_rows(matrix, [&](auto rows) {
    if constexpr (!decltype(rows)::kDense) {
      vectorised([&](auto) {
        for (int64_t i = span.begin; i < span.end; ++i) {
          if (i % kRowsPerPoll == 0) team.poll();
          task(rows[i], i);
        }
      });
    }
  });
}

void score_dense(const Matrix& matrix, const double* point, int64_t outputs, Span span, double* out,
                 Team& team) {
  const int64_t d = matrix.n_features;
  const Panel<double> weights(outputs, d), products(kPanelRows, outputs + kTileOfOutputs);
  for (int64_t j = 0; j < d; ++j) {
    for (int64_t k = 0; k < outputs; ++k) weights[k][j] = point[j * outputs + k];
  }
  in_panels(matrix, span, {0, d}, team, [&](const auto& panel, Span rows, Upcoming& upcoming) {
    Dense::multiply(panel, rows.size(), weights, outputs, products, upcoming);
    for (int64_t r = 0; r < rows.size(); ++r) {
      std::transform(products[r], products[r] + outputs, point + d * outputs,
                     out + (rows.begin + r) * outputs, std::plus());
    }
  });
}

void correlate_dense(const Matrix& matrix, const double* shares, const double* duals,
                     int64_t outputs, Span span, double* out, Team& team) {
  const int64_t d = matrix.n_features;
  const Panel<double> sums(outputs, d), factors(kPanelRows, outputs + kTileOfOutputs);
  in_panels(matrix, span, {0, d}, team, [&](const auto& panel, Span rows, Upcoming& upcoming) {
    for (int64_t i = rows.begin; i < rows.end; ++i) {
      for (int64_t k = 0; k < outputs; ++k)
        out[d * outputs + k] += factors[i - rows.begin][k] = shares[i] * duals[i * outputs + k];
    }
    Dense::add_multiples(panel, rows.size(), factors, sums, outputs, upcoming);
  });
  for (int64_t j = 0; j < d; ++j) {
    for (int64_t k = 0; k < outputs; ++k) out[j * outputs + k] = sums[k][j];
  }
}

// `of_row` takes a row's CrossEntropy and entries, and `of_entry` a loss, an entry, its target and
// its output.
template <class OfRow, class OfEntry>
void find_means(const Problem& problem, const double* entries, double* out, Team& team,
                const OfRow& of_row, const OfEntry& of_entry) {
  const int64_t n = problem.matrix.n_rows, outputs = problem.outputs;
  const double* targets = problem.targets;
  const auto add_up = [&](Span span, double* means) {
    const auto for_rows = [&](const auto& action) {
      for (int64_t i = span.begin; i < span.end; ++i) {
        if (problem.share(i) > 0) action(i, problem.share(i), entries + i * outputs);
      }
    };
    if (problem.loss.kind == kCrossEntropy) {
      vectorised([&](auto) {
        for_rows([&](int64_t i, double share, const double* row) {
          *means +=
              share * of_row(CrossEntropy<VectorLanes>{{}, outputs, int64_t(targets[i])}, row);
        });
      });
    } else {
      with_loss(problem.loss, [&](auto loss) {
        for_rows([&](int64_t i, double share, const double* row) {
          VectorLanes{}.for_each(outputs, [=](int64_t k) {
            means[k] += share * of_entry(loss, row[k], targets[i * outputs + k], k);
          });
        });
      });
    }
    return 0;
  };
  team.accumulate(n, kCostOfEntry * n * outputs, out, count_objectives(problem), add_up);
}

}  // namespace

void score_outputs(const Matrix& matrix, const double* point, int64_t outputs, double* out,
                   Team& team) {
  team.split(matrix.n_rows, matrix.n_rows * cost_of_outputs(matrix, outputs), [&](Span span) {
    if (!matrix.sparse) return score_dense(matrix, point, outputs, span, out, team);
    for_sparse_rows(matrix, span, team, [&](const auto& row, int64_t i) {
      std::copy_n(point + matrix.n_features * outputs, outputs, out + i * outputs);
      add_scores(row, point, outputs, AllOutputs{outputs}, out + i * outputs);
    });
  });
}

void correlate_outputs(const Matrix& matrix, const double* shares, const double* duals,
                       int64_t outputs, double* out, Team& team) {
  const int64_t n = matrix.n_rows, d = matrix.n_features;
  const auto add_up = [&](Span span, double* sums) {
    if (!matrix.sparse) {
      correlate_dense(matrix, shares, duals, outputs, span, sums, team);
      return 0;
    }
    std::vector<double> factors(outputs);
    for_sparse_rows(matrix, span, team, [&](const auto& row, int64_t i) {
      for (int64_t k = 0; k < outputs; ++k)
        sums[d * outputs + k] += factors[k] = shares[i] * duals[i * outputs + k];
      add_outer_product(row, factors.data(), AllOutputs{outputs}, sums, outputs);
    });
    return 0;
  };
  team.accumulate(n, n * cost_of_outputs(matrix, outputs), out, (d + 1) * outputs, add_up);
}

void output_sums(const double* weights, const double* correlation, int64_t d, int64_t outputs,
                 double l1, double* out) {
  std::fill_n(out, 5 * outputs, 0.0);
  vectorised([=](auto) {
    for (int64_t j = 0; j < d; ++j) {
      VectorLanes{}.for_each(outputs, [=](int64_t k) {
        const double w = weights[j * outputs + k], u = correlation[j * outputs + k];
        out[k] += w * w;
        out[outputs + k] += fabs(w);
        out[2 * outputs + k] += w == 0 ? 1.0 : 0.0;
        out[3 * outputs + k] += square(soft_threshold(u, l1));
        out[4 * outputs + k] = larger(fabs(u), out[4 * outputs + k]);
      });
    }
  });
}

void mean_losses(const Problem& problem, const double* scores, double* out, Team& team) {
  find_means(
      problem, scores, out, team, [](auto loss, const double* z) { return loss.value(z); },
      [](auto loss, double z, double y, int64_t) { return loss.value(z, y); });
}

void mean_dual_values(const Problem& problem, const double* duals, const double* factors,
                      double* out, Team& team) {
  find_means(
      problem, duals, out, team,
      [=](auto loss, const double* a) { return loss.dual_value(a, factors[0]); },
      [=](auto loss, double a, double y, int64_t k) { return loss.dual_value(factors[k] * a, y); });
}

}  // namespace isample

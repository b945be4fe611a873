// The normal equations of weighted rows, for interior-point steps.

#include "solvers/newton/gram.h"

#include "bindings/views.h"
#include "problem/rows/traversal.h"
#include "solvers/newton/tuning.h"

namespace isample {
namespace {

struct NormalEquations {
  MatrixView view;
  Gram gram;

  // Of sum_i weight_i (x_i, 1) (x_i, 1)^T plus a diagonal. Without a `bias`, the 1 is left out.
  void factor(Input weights, Input diagonal, bool bias, int threads) {
    const double *of_row = view.per_row(weights), *added = view.points(diagonal);
    const int64_t size = view.matrix.n_features + bias;
    on_cpu(view, threads, [&](Team& team) {
      std::vector<WeightedRow> rows;
      for (int32_t i = 0; i < view.matrix.n_rows; ++i) {
        if (of_row[i] > 0) rows.push_back({i, of_row[i]});
      }
      gram.build(view.matrix, rows, Precision::float64, team);
      for (int64_t j = 0; j < size; ++j) gram.diagonal(j) += added[j];
      gram.factor(size, team);
    });
  }
};

}  // namespace

void bind_gram(nb::module_& module) {
  nb::class_<NormalEquations>(module, "NormalEquations")
      .def("__init__", [](NormalEquations* self,
                          const MatrixView& view) { new (self) NormalEquations{view, {}}; })
      .def("factor", &NormalEquations::factor, array_arg("weights"), array_arg("diagonal"),
           nb::arg("bias"), nb::arg("threads"))
      .def(
          "solve",
          [](const NormalEquations& self, Output vector) {
            self.gram.solve(self.view.points(vector));
          },
          array_arg("vector"))
      .def_static("costs", [](const MatrixView& view) {
        const Matrix& matrix = view.matrix;
        const double factor = matrix.n_rows * Gram::cost_per_row(matrix, Precision::float64) +
                              Gram::cost_of_factoring(matrix);
        return Pair(pass_cost(matrix) + kCostOfCalls,
                    matrix.n_features > kMostGramFeatures ? kInfinity : factor);
      });
}

}  // namespace isample

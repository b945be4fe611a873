// Factors of Gram matrices, for the methods that are written in Python.

#include "solvers/newton/gram.h"

#include "bindings/views.h"
#include "problem/rows/traversal.h"
#include "solvers/newton/tuning.h"

namespace isample {
namespace {

struct GramView {
  MatrixView view;
  Gram gram;
  int64_t length = -1;  // of the vectors that it solves for

  // Of sum_i weight_i (x_i, 1) (x_i, 1)^T plus a diagonal. Without a `bias`, the 1 is left out.
  void factor_features(Input weights, Input diagonal, bool bias, int threads) {
    const double* added = view.points(diagonal);
    const int64_t size = view.matrix.n_features + bias;
    on_cpu(view, threads, [&](Team& team) {
      gram.build(view.matrix, rows_with(weights), Precision::float64, team);
      for (int64_t j = 0; j < size; ++j) gram.diagonal(j) += added[j];
      gram.factor(size, team);
    });
    length = diagonal.size();
  }

  // Writes that sum itself.
  void add_up_features(Input weights, Output out, int threads) {
    const int64_t side = view.matrix.n_features + 1;
    double* entries = view.points(out, side);
    on_cpu(view, threads, [&](Team& team) {
      gram.build(view.matrix, rows_with(weights), Precision::float64, team);
      gram.mirror(side);
      for (int64_t j = 0; j < side; ++j) std::copy_n(gram.row(j), side, entries + j * side);
    });
    length = -1;
  }

  // Replaces a vector, or each column of a matrix, with its solution.
  void solve(Output vectors) const {
    const int64_t width = width_of(vectors);
    double* entries = view.data(vectors, length * width);
    std::vector<double> column(length);
    for (int64_t k = 0; k < width; ++k) {
      for (int64_t j = 0; j < length; ++j) column[j] = entries[j * width + k];
      gram.solve(column.data());
      for (int64_t j = 0; j < length; ++j) entries[j * width + k] = column[j];
    }
  }

  // Of the kernel of the dense rows that have weight, plus `ridge` on the diagonal.
  void factor_rows(Input weights, double ridge, bool in_float32, int threads) {
    if (view.matrix.sparse) throw std::invalid_argument("a kernel needs dense rows");
    length = on_cpu(view, threads, [&](Team& team) {
      const std::vector<WeightedRow> rows = rows_with(weights);
      gram.build_kernel(view.matrix, rows, in_float32 ? Precision::float32 : Precision::float64,
                        team);
      for (size_t r = 0; r < rows.size(); ++r) gram.diagonal(r) += ridge;
      gram.factor(rows.size(), team);
      return rows.size();
    });
  }

  std::vector<WeightedRow> rows_with(const Input& weights) const {
    const double* of_row = view.per_row(weights);
    std::vector<WeightedRow> rows;
    for (int32_t i = 0; i < view.matrix.n_rows; ++i) {
      if (of_row[i] > 0) rows.push_back({i, of_row[i]});
    }
    return rows;
  }
};

}  // namespace

void bind_gram(nb::module_& module) {
  nb::class_<GramView>(module, "Gram")
      .def("__init__",
           [](GramView* self, const MatrixView& view) { new (self) GramView{view, {}}; })
      .def("factor_features", &GramView::factor_features, array_arg("weights"),
           array_arg("diagonal"), nb::arg("bias"), nb::arg("threads"))
      .def("factor_rows", &GramView::factor_rows, array_arg("weights"), nb::arg("ridge"),
           nb::arg("in_float32"), nb::arg("threads"))
      .def("add_up_features", &GramView::add_up_features, array_arg("weights"), array_arg("out"),
           nb::arg("threads"))
      .def("solve", &GramView::solve, array_arg("vectors"));

  // In the units of row_cost. A factor that would be too large costs infinitely much.
  module.def("cost_of_pass",
             [](const MatrixView& view) { return pass_cost(view.matrix) + kCostOfCalls; });
  module.def("cost_of_factoring_features", [](const MatrixView& view) {
    const Matrix& matrix = view.matrix;
    if (matrix.n_features > kMostGramFeatures) return kInfinity;
    return matrix.n_rows * Gram::cost_per_row(matrix, Precision::float64) +
           Gram::cost_of_factoring(matrix.n_features);
  });
  module.def("cost_of_gram", [](const MatrixView& view) {
    return view.matrix.n_rows * Gram::cost_per_row(view.matrix, Precision::float64);
  });
  module.def("cost_of_factoring_rows", [](const MatrixView& view) {
    const Matrix& matrix = view.matrix;
    if (matrix.sparse || matrix.n_rows > kMostGramFeatures) return kInfinity;
    return matrix.n_features * Gram::cost_per_vector(matrix.n_rows, Precision::float32) +
           Gram::cost_of_factoring(matrix.n_rows);
  });
}

}  // namespace isample

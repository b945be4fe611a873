#include "solvers/newton/newton.h"

#include "bindings/views.h"

namespace isample {
namespace {

// Keeps the arrays that the steps work on alive.
struct NewtonView {
  ProblemView view;
  Output point, scores, duals, correlations;
  Newton newton;

  PrimalState state() const {
    return {view.points(point), view.per_row(scores), view.per_row(duals),
            view.correlations(correlations)};
  }

  template <class Action>
  auto run(int threads, const Action& action) {
    const NewtonCheck check =
        on_cpu(view, threads, [&](Team& team) { return action(state(), team); });
    return std::tuple(as_tuple(check.certificate), check.rows_read, check.zeros_exact);
  }
};

// The gradient and the point have a last entry, which is ignored, for the bias.
void solve_l1_model(const MatrixView& view, Input hessian, Input negative_gradient, Input point,
                    double l1, double objective, double tol, Output out) {
  const int64_t size = out.size();
  const StepContext context{view.data(point, size + 1),
                            nullptr,
                            view.data(negative_gradient, size + 1),
                            0,
                            l1,
                            objective,
                            tol,
                            false,
                            true,
                            false};
  on_cpu(view, 1, [&](Team& team) {
    coordinate_direction(view.data(hessian, size * size), size, context, view.data(out, size),
                         team);
  });
}

}  // namespace

void bind_newton(nb::module_& module) {
  module.def("solve_l1_model", solve_l1_model, nb::arg("matrix"), array_arg("hessian"),
             array_arg("negative_gradient"), array_arg("point"), nb::arg("l1"),
             nb::arg("objective"), nb::arg("tol"), array_arg("out"));
  nb::class_<NewtonView>(module, "Newton")
      .def(
          "__init__",
          [](NewtonView* self, const ProblemView& view, Output point, Output scores, Output duals,
             Output correlations, uint64_t seed) {
            new (self)
                NewtonView{view, point, scores, duals, correlations, Newton(view.problem, seed)};
          },
          nb::arg("problem"), array_arg("point"), array_arg("scores"), array_arg("duals"),
          array_arg("correlations"), nb::arg("seed"))
      .def(
          "start",
          [](NewtonView& self, bool cold, int threads) {
            return self.run(threads, [&](const PrimalState& state, Team& team) {
              return self.newton.start(state, cold, team);
            });
          },
          nb::arg("cold"), nb::arg("threads"))
      .def(
          "resume",
          [](NewtonView& self, const ProblemView& view, Output point, Output scores, Output duals,
             Output correlations) {
            if (view.matrix.values != self.view.matrix.values ||
                (view.problem.l1 > 0) != (self.view.problem.l1 > 0))
              throw std::invalid_argument("Newton steps cannot resume on another kind of problem");
            const Output earlier = std::exchange(self.scores, scores);
            self.point = point, self.duals = duals, self.correlations = correlations;
            self.newton.resume(view.problem, self.state(), earlier.data());
          },
          nb::arg("problem"), array_arg("point"), array_arg("scores"), array_arg("duals"),
          array_arg("correlations"))
      .def(
          "step",
          [](NewtonView& self, double tol, int threads) {
            return self.run(threads, [&](const PrimalState& state, Team& team) {
              return self.newton.step(state, tol, team);
            });
          },
          nb::arg("tol"), nb::arg("threads"))
      .def_static("passes_per_factor",
                  [](const ProblemView& view) { return passes_per_factor(view.problem); })
      .def_static("sample_fits", [](const ProblemView& view, double features) {
        return sample_fits(view.problem, features);
      });
}

}  // namespace isample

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

}  // namespace

void bind_newton(nb::module_& module) {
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
      .def_static("sample_fits", [](const MatrixView& view, double features) {
        return sample_fits(view.matrix, features);
      });
}

}  // namespace isample

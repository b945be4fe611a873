// Certificates, and the Newton steps that make their own.

#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "bindings/views.h"
#include "cpu/newton.h"

namespace isample {
namespace {

using Pair = std::pair<double, double>;

Pair as_pair(Shrinkage shrinkage) { return {shrinkage.positive, shrinkage.negative}; }

auto as_tuple(const Certificate& found) {
  return std::tuple(found.primal, found.dual, found.sparsity, as_pair(found.shrinkage));
}

void bind_certify(nb::module_& module) {
  module.def(
      "certify",
      [](const ProblemView& view, Input point, Output scores, Output duals, bool derive_duals,
         Output pulls, bool plain, int threads) {
        const Sweep job{view.points(point), view.per_row(scores), view.per_row(duals), derive_duals,
                        view.pulls(pulls)};
        return as_tuple(on_cpu(view, threads, [&](Team& team) {
          const double loss = sweep(view.problem, job, team);
          return certify(view.problem, job.point, job.duals, job.pulls, loss, plain, team);
        }));
      },
      nb::arg("problem"), array_arg("point"), array_arg("scores"), array_arg("duals"),
      nb::arg("derive_duals"), array_arg("pulls"), nb::arg("plain"), nb::arg("threads"));

  module.def("certify_from_sums", [](const ProblemView& view, double up, double down, bool plain,
                                     nb::callable over_features, nb::callable over_rows) {
    return as_tuple(certify(
        view.problem, up, down, plain,
        [&](Shrinkage shrinkage) {
          const auto sums = nb::cast<std::array<double, 5>>(over_features(as_pair(shrinkage)));
          return FeatureSums{sums[0], sums[1], sums[2], sums[3], sums[4]};
        },
        [&](const std::vector<Shrinkage>& shrinkages) {
          std::vector<Pair> pairs;
          for (Shrinkage each : shrinkages) pairs.push_back(as_pair(each));
          const auto sums = nb::cast<std::vector<double>>(over_rows(pairs));
          const double loss = sums.at(0);
          return RowSums{loss, {sums.begin() + 1, sums.end()}};
        }));
  });
}

struct NewtonView {
  ProblemView view;
  Newton newton;
};

void bind_newton(nb::module_& module) {
  nb::class_<NewtonView>(module, "Newton")
      .def("__init__",
           [](NewtonView* self, const ProblemView& view, uint64_t seed, bool cold) {
             new (self) NewtonView{view, Newton(view.problem, seed, cold)};
           })
      .def_static("passes_per_factor",
                  [](const MatrixView& view) { return passes_per_factor(view.matrix); })
      .def_prop_ro("stalled", [](const NewtonView& self) { return self.newton.stalled(); })
      .def(
          "run",
          [](NewtonView& self, Output point, Output scores, Output duals, Output pulls, double tol,
             double most_rows, int threads) {
            const ProblemView& view = self.view;
            const PrimalState state{view.points(point), view.per_row(scores), view.per_row(duals),
                                    view.pulls(pulls)};
            const std::vector<NewtonCheck> checks = on_cpu(view, threads, [&](Team& team) {
              return self.newton.run(state, tol, most_rows, team);
            });
            nb::list tuples;
            for (const NewtonCheck& check : checks) {
              const std::chrono::duration<double> age = checks.back().time - check.time;
              tuples.append(std::tuple(as_tuple(check.certificate), check.rows_read, age.count()));
            }
            return tuples;
          },
          array_arg("point"), array_arg("scores"), array_arg("duals"), array_arg("pulls"),
          nb::arg("tol"), nb::arg("most_rows"), nb::arg("threads"));
}

}  // namespace

void bind_certificates(nb::module_& module) {
  bind_certify(module);
  bind_newton(module);
}

}  // namespace isample

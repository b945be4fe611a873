// The duality gap, and the sums that it is made of.

#include <nanobind/stl/vector.h>

#include "bindings/views.h"

namespace isample {
namespace {

void bind_sums(nb::module_& module) {
  module.def(
      "sweep",
      [](const ProblemView& view, Input point, Output scores, Output duals, bool derive_duals,
         Output correlations, int threads) {
        const Sweep job{view.points(point), view.per_row(scores), view.per_row(duals), derive_duals,
                        view.correlations(correlations)};
        return on_cpu(view, threads, [&](Team& team) { return sweep(view.problem, job, team); });
      },
      nb::arg("problem"), optional_array_arg("point"), array_arg("scores"), array_arg("duals"),
      nb::arg("derive_duals"), array_arg("correlations"), nb::arg("threads"));

  module.def(
      "dual_loss",
      [](const ProblemView& view, Input duals, Pair factors, int threads) {
        return on_cpu(view, threads, [&](Team& team) {
          return dual_loss(view.problem, view.per_row(duals), {factors.first, factors.second},
                           team);
        });
      },
      nb::arg("problem"), array_arg("duals"), nb::arg("scaling"), nb::arg("threads"));

  module.def(
      "feature_sums",
      [](const ProblemView& view, Input point, Input correlations, Pair factors, int threads) {
        const FeatureSums sums = on_cpu(view, threads, [&](Team& team) {
          return feature_sums(view.problem, view.points(point), view.correlations(correlations),
                              {factors.first, factors.second}, team);
        });
        return std::tuple(sums.squares, sums.magnitudes, sums.zeros, sums.excess, sums.largest);
      },
      nb::arg("problem"), array_arg("point"), array_arg("correlations"), nb::arg("scaling"),
      nb::arg("threads"));
}

void bind_certify(nb::module_& module) {
  module.def(
      "certify",
      [](const ProblemView& view, Input point, Output scores, Output duals, bool derive_duals,
         Output correlations, bool plain, int threads) {
        const Sweep job{view.points(point), view.per_row(scores), view.per_row(duals), derive_duals,
                        view.correlations(correlations)};
        return as_tuple(on_cpu(view, threads, [&](Team& team) {
          const double loss = sweep(view.problem, job, team);
          return certify(view.problem, job.point, job.duals, job.correlations, loss, plain, team);
        }));
      },
      nb::arg("problem"), array_arg("point"), array_arg("scores"), array_arg("duals"),
      nb::arg("derive_duals"), array_arg("correlations"), nb::arg("plain"), nb::arg("threads"));

  module.def("certify_from_sums", [](const ProblemView& view, double up, double down, bool plain,
                                     nb::callable over_features, nb::callable over_rows) {
    return as_tuple(certify(
        view.problem, up, down, plain,
        [&](DualScaling scaling) {
          const auto sums = nb::cast<std::array<double, 5>>(over_features(as_pair(scaling)));
          return FeatureSums{sums[0], sums[1], sums[2], sums[3], sums[4]};
        },
        [&](const std::vector<DualScaling>& scalings) {
          std::vector<Pair> pairs;
          for (DualScaling each : scalings) pairs.push_back(as_pair(each));
          const auto sums = nb::cast<std::vector<double>>(over_rows(pairs));
          const double loss = sums.at(0);
          return RowSums{loss, {sums.begin() + 1, sums.end()}};
        }));
  });
}

}  // namespace

void bind_certificate(nb::module_& module) {
  bind_sums(module);
  bind_certify(module);
}

}  // namespace isample

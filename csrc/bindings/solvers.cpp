#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>

#include "bindings/views.h"
#include "cpu/ascent.h"
#include "cpu/packed.h"
#include "cpu/passes.h"
#include "cpu/sgd.h"

namespace isample {
namespace {

using Pair = std::pair<double, double>;

void bind_passes(nb::module_& module) {
  module.def(
      "squared_norms",
      [](const MatrixView& view, Output out, int threads) {
        on_cpu(view, threads,
               [&](Team& team) { squared_norms(view.matrix, view.per_row(out), team); });
      },
      nb::arg("matrix"), array_arg("out"), nb::arg("threads"));

  module.def(
      "pack",
      [](MatrixView& view, Output norms, int threads) {
        view.packed = on_cpu(view, threads, [&](Team& team) {
          return pack(view.matrix, view.per_row(norms), team);
        });
        view.matrix.packed = view.packed.get();
        return view.packed != nullptr;
      },
      nb::arg("matrix"), array_arg("squared_norms"), nb::arg("threads"));

  module.def(
      "sweep",
      [](const ProblemView& view, Input point, Output scores, Output duals, bool derive_duals,
         Output pulls, int threads) {
        const Sweep job{view.points(point), view.per_row(scores), view.per_row(duals), derive_duals,
                        view.pulls(pulls)};
        return on_cpu(view, threads, [&](Team& team) { return sweep(view.problem, job, team); });
      },
      nb::arg("problem"), optional_array_arg("point"), array_arg("scores"), array_arg("duals"),
      nb::arg("derive_duals"), array_arg("pulls"), nb::arg("threads"));

  module.def(
      "dual_loss",
      [](const ProblemView& view, Input duals, Pair factors, int threads) {
        return on_cpu(view, threads, [&](Team& team) {
          return dual_loss(view.problem, view.per_row(duals), {factors.first, factors.second},
                           team);
        });
      },
      nb::arg("problem"), array_arg("duals"), nb::arg("shrinkage"), nb::arg("threads"));

  module.def(
      "feature_sums",
      [](const ProblemView& view, Input point, Input pulls, Pair factors, int threads) {
        const FeatureSums sums = on_cpu(view, threads, [&](Team& team) {
          return feature_sums(view.problem, view.points(point), view.pulls(pulls),
                              {factors.first, factors.second}, team);
        });
        return std::tuple(sums.squares, sums.magnitudes, sums.zeros, sums.excess, sums.largest);
      },
      nb::arg("problem"), array_arg("point"), array_arg("pulls"), nb::arg("shrinkage"),
      nb::arg("threads"));
}

void bind_ascent(nb::module_& module) {
  module.def(
      "ascend",
      [](const ProblemView& view, Output duals, Output iterate, Output point, Input scores,
         Output lasting_changes, int sampling, int rule, TetherValues tether, int machines,
         double gap_goal, int64_t max_steps, uint64_t seed, int threads) {
        const DualState state{view.per_row(duals), view.points(iterate), view.points(point)};
        const Round round{Sampling(sampling),
                          StepRule(rule),
                          as_tether(tether),
                          machines,
                          gap_goal,
                          max_steps,
                          seed};
        const RoundResult result = on_cpu(view, threads, [&](Team& team) {
          return round.sampling >= Sampling::active
                     ? ascend_active(view.problem, state, round, view.per_row(scores), team)
                     : ascend_fixed(view.problem, state, round, view.per_row(lasting_changes),
                                    team);
        });
        return std::tuple(result.steps, result.active, result.epochs, result.gap_estimate);
      },
      nb::arg("problem"), array_arg("duals"), array_arg("iterate"), array_arg("point"),
      array_arg("scores"), optional_array_arg("lasting_changes"), nb::arg("sampling"),
      nb::arg("rule"), nb::arg("tether"), nb::arg("machines"), nb::arg("gap_goal"),
      nb::arg("max_steps"), nb::arg("seed"), nb::arg("threads"));

  module.def(
      "settle_empty_rows",
      [](const ProblemView& view, Output duals) {
        on_cpu(view, 1, [&](Team&) { settle_empty_rows(view.problem, view.per_row(duals)); });
      },
      nb::arg("problem"), array_arg("duals"));

  module.def(
      "recentre",
      [](const ProblemView& view, Output iterate, Output point, TetherValues tether, int threads) {
        const DualState state{nullptr, view.points(iterate), view.points(point)};
        on_cpu(view, threads,
               [&](Team& team) { recentre(view.problem, state, as_tether(tether), team); });
      },
      nb::arg("problem"), array_arg("iterate"), array_arg("point"), nb::arg("tether"),
      nb::arg("threads"));
}

void bind_sgd(nb::module_& module) {
  module.def(
      "sgd_epoch",
      [](const ProblemView& view, HostVector<const int32_t> order, int64_t steps_before,
         Input gains, std::tuple<double, double, bool> sizes, double radius, bool prox_l2,
         Output point, Output sums) {
        const auto [offset, slope, root] = sizes;
        const SgdEpoch job{order.data(),
                           int64_t(order.size()),
                           steps_before,
                           view.per_row(gains),
                           {offset, slope, root},
                           radius,
                           prox_l2,
                           view.points(point),
                           view.points(sums)};
        on_cpu(view, 1, [&](Team& team) { run_sgd_epoch(view.problem, job, team); });
      },
      nb::arg("problem"), array_arg("order"), nb::arg("steps_before"), array_arg("gains"),
      nb::arg("step_sizes"), nb::arg("radius"), nb::arg("prox_l2"), array_arg("point"),
      optional_array_arg("sums"));
}

}  // namespace

void bind_solvers(nb::module_& module) {
  bind_passes(module);
  bind_ascent(module);
  bind_sgd(module);
}

}  // namespace isample

// Passes and epochs over several outputs.

#include "bindings/views.h"
#include "problem/outputs/passes.h"
#include "problem/outputs/row_ops.h"
#include "solvers/sdca/joint/epoch.h"

namespace isample {
namespace {

auto joint_epoch(const ProblemView& view, Output duals, Output iterate, Output point,
                 Output averaging_sums, std::string_view distribution, std::string_view option,
                 double strength, double bias_scaling, Input merge_shares, Output lead, bool light,
                 bool in_float32, uint64_t seed, int threads) {
  const int64_t outputs = view.problem.outputs;
  const DualState state{view.per_row(duals, outputs),
                        view.points(iterate, outputs),
                        view.points(point, outputs),
                        nullptr,
                        view.per_row(averaging_sums, outputs),
                        view.points(merge_shares),
                        view.points(lead, outputs)};
  const JointEpoch epoch{distribution_named(distribution),
                         option_named(option),
                         {strength, bias_scaling},
                         light,
                         in_float32,
                         seed};
  const JointResult result = on_cpu(
      view, threads, [&](Team& team) { return run_joint_epoch(view.problem, state, epoch, team); });
  return std::tuple(result.steps, result.gap, result.loss);
}

}  // namespace

void bind_outputs(nb::module_& module) {
  module.def(
      "score_outputs",
      [](const MatrixView& view, Input point, Output out, int threads) {
        const int64_t outputs = width_of(point);
        on_cpu(view, threads, [&](Team& team) {
          score_outputs(view.matrix, view.points(point, outputs), outputs,
                        view.per_row(out, outputs), team);
        });
      },
      nb::arg("matrix"), array_arg("point"), array_arg("out"), nb::arg("threads"));

  module.def(
      "correlate_outputs",
      [](const MatrixView& view, Input shares, Input duals, Output out, int threads) {
        const int64_t outputs = width_of(duals);
        on_cpu(view, threads, [&](Team& team) {
          correlate_outputs(view.matrix, view.per_row(shares), view.per_row(duals, outputs),
                            outputs, view.points(out, outputs), team);
        });
      },
      nb::arg("matrix"), array_arg("shares"), array_arg("duals"), array_arg("out"),
      nb::arg("threads"));

  module.def(
      "mean_losses",
      [](const ProblemView& view, Input scores, Output out, int threads) {
        on_cpu(view, threads, [&](Team& team) {
          mean_losses(view.problem, view.per_row(scores, view.problem.outputs),
                      view.data(out, count_objectives(view.problem)), team);
        });
      },
      nb::arg("problem"), array_arg("scores"), array_arg("out"), nb::arg("threads"));

  module.def(
      "mean_dual_values",
      [](const ProblemView& view, Input duals, Input factors, Output out, int threads) {
        const int64_t count = count_objectives(view.problem);
        on_cpu(view, threads, [&](Team& team) {
          mean_dual_values(view.problem, view.per_row(duals, view.problem.outputs),
                           view.data(factors, count), view.data(out, count), team);
        });
      },
      nb::arg("problem"), array_arg("duals"), array_arg("factors"), array_arg("out"),
      nb::arg("threads"));

  module.def(
      "output_sums",
      [](Input weights, Input correlation, double l1, Output out) {
        const int64_t outputs = width_of(weights);
        if (correlation.size() != weights.size() || int64_t(out.size()) != 5 * outputs)
          throw std::invalid_argument("sizes differ");
        output_sums(weights.data(), correlation.data(), weights.size() / outputs, outputs, l1,
                    out.data());
      },
      array_arg("weights"), array_arg("correlation"), nb::arg("l1"), array_arg("out"));

  module.def("joint_epoch", joint_epoch, nb::arg("problem"), array_arg("duals"),
             array_arg("iterate"), array_arg("point"), optional_array_arg("averaging_sums"),
             nb::kw_only(), nb::arg("distribution"), nb::arg("option"), nb::arg("strength"),
             nb::arg("bias_scaling"), optional_array_arg("merge_shares") = nb::none(),
             optional_array_arg("lead") = nb::none(), nb::arg("light"), nb::arg("in_float32"),
             nb::arg("seed"), nb::arg("threads"));

  module.def("cost_of_joint_pass", [](const MatrixView& view, int64_t outputs) {
    return view.matrix.n_rows * cost_of_outputs(view.matrix, outputs);
  });
}

}  // namespace isample

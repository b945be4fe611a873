#include "bindings/views.h"
#include "solvers/sdca/realign.h"
#include "solvers/sdca/working_set.h"

namespace isample {
namespace {

auto sdca_round(const ProblemView& view, Output duals, Output iterate, Output point,
                std::string_view distribution, std::string_view option, double strength,
                double bias_scaling, Input scores, Output averaging_sums, Input merge_shares,
                Output lead, double gap_goal, int64_t max_steps, uint64_t seed, int threads) {
  const DualState state{
      view.per_row(duals),  view.points(iterate),         view.points(point),
      view.per_row(scores), view.per_row(averaging_sums), view.points(merge_shares),
      view.points(lead)};
  const Round round{distribution_named(distribution),
                    option_named(option),
                    {strength, bias_scaling},
                    gap_goal,
                    max_steps,
                    seed};
  const bool adaptive = round.distribution == Distribution::adaptive;
  if (adaptive && !scores.is_valid()) throw std::invalid_argument("an adaptive round needs scores");
  const RoundResult result = on_cpu(view, threads, [&](Team& team) {
    return (adaptive ? run_adaptive_round : run_fixed_epoch)(view.problem, state, round, team);
  });
  return std::tuple(result.steps, result.working_set, result.epochs, result.gap_estimate);
}

}  // namespace

void bind_sdca(nb::module_& module) {
  module.def("sdca_round", sdca_round, nb::arg("problem"), array_arg("duals"), array_arg("iterate"),
             array_arg("point"), nb::kw_only(), nb::arg("distribution"), nb::arg("option"),
             nb::arg("strength"), nb::arg("bias_scaling") = 1.0,
             optional_array_arg("scores") = nb::none(),
             optional_array_arg("averaging_sums") = nb::none(),
             optional_array_arg("merge_shares") = nb::none(),
             optional_array_arg("lead") = nb::none(), nb::arg("gap_goal") = 0.0,
             nb::arg("max_steps") = 0, nb::arg("seed") = 0, nb::arg("threads") = 1);

  module.def(
      "importance",
      [](const ProblemView& view, Output out, std::string_view name, double strength,
         double bias_scaling, int ranks) {
        const Coupling coupling = coupling_of(view.problem, {strength, bias_scaling}, ranks);
        const Distribution distribution = distribution_named(name);
        on_cpu(view, 1, [&](Team&) {
          find_importance(view.problem, distribution, coupling, view.per_row(out));
        });
      },
      nb::arg("problem"), array_arg("out"), nb::arg("distribution"), nb::arg("strength"),
      nb::arg("bias_scaling"), nb::arg("ranks"));

  module.def(
      "realign_duals",
      [](const ProblemView& view, Output duals, Output iterate, Output lead, double strength,
         double bias_scaling, int threads) {
        const int64_t outputs = view.problem.outputs;
        const DualState state{view.per_row(duals, outputs),
                              view.points(iterate, outputs),
                              nullptr,
                              nullptr,
                              nullptr,
                              nullptr,
                              view.points(lead, outputs)};
        on_cpu(view, threads, [&](Team& team) {
          realign_duals(view.problem, state, {strength, bias_scaling}, team);
        });
      },
      nb::arg("problem"), array_arg("duals"), array_arg("iterate"), array_arg("lead"),
      nb::arg("strength"), nb::arg("bias_scaling"), nb::arg("threads"));

  module.def("merges_per_pass",
             [](const ProblemView& view) { return merges_per_pass(view.problem); });

  module.def("coupling",
             [](const ProblemView& view, double strength, double bias_scaling, int ranks) {
               const Coupling found = coupling_of(view.problem, {strength, bias_scaling}, ranks);
               return std::tuple(found.scale, found.bias_scale, found.threshold, found.l2_share);
             });
  module.def("working_set_floor", working_set_floor, nb::arg("squared_residuals"),
             nb::arg("moving"));
}

}  // namespace isample

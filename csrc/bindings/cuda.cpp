#include "bindings/views.h"
#include "cuda/launch.h"

namespace isample {
namespace {

template <class T>
using DeviceArray = nb::ndarray<T, nb::c_contig>;

cuda::Queue queue_of(const MatrixView& view, uintptr_t stream) {
  return {view.values.device_id(), reinterpret_cast<void*>(stream)};
}

void bind_cross_entropy(nb::module_& module) {
  module.def(
      "score_outputs",
      [](const MatrixView& view, Input point, Output out, uintptr_t stream) {
        const int64_t outputs = width_of(point);
        cuda::score_outputs(view.matrix, view.points(point, outputs), outputs,
                            view.per_row(out, outputs), queue_of(view, stream));
      },
      nb::arg("matrix"), array_arg("point"), array_arg("out"), nb::arg("stream"));
  module.def(
      "add_output_correlations",
      [](const MatrixView& view, Input shares, Input duals, Output out, uintptr_t stream) {
        const int64_t outputs = width_of(duals);
        cuda::add_output_correlations(view.matrix, view.per_row(shares),
                                      view.per_row(duals, outputs), outputs,
                                      view.points(out, outputs), queue_of(view, stream));
      },
      nb::arg("matrix"), array_arg("shares"), array_arg("duals"), array_arg("out"),
      nb::arg("stream"));
  module.def(
      "add_cross_entropy",
      [](const ProblemView& view, Input entries, Input factor, Output out, uintptr_t stream) {
        cuda::add_cross_entropy(view.problem, view.per_row(entries, view.problem.outputs),
                                view.data(factor, 1), view.data(out, 1), queue_of(view, stream));
      },
      nb::arg("problem"), array_arg("entries"), optional_array_arg("factor"), array_arg("out"),
      nb::arg("stream"));
}

}  // namespace

void bind_cuda(nb::module_& module) {
  bind_cross_entropy(module);
  module.def(
      "squared_norms",
      [](const MatrixView& view, Output out, uintptr_t stream) {
        cuda::squared_norms(view.matrix, view.per_row(out), queue_of(view, stream));
      },
      nb::arg("matrix"), array_arg("out"), nb::arg("stream"));
  module.def(
      "scaled_squared_norms",
      [](const MatrixView& view, Input factors, Output out, uintptr_t stream) {
        cuda::scaled_squared_norms(view.matrix, view.points(factors), view.per_row(out),
                                   queue_of(view, stream));
      },
      nb::arg("matrix"), array_arg("factors"), array_arg("out"), nb::arg("stream"));
  module.def(
      "add_feature_moments",
      [](const MatrixView& view, Input weights, bool counts, Output out, uintptr_t stream) {
        cuda::add_feature_moments(view.matrix, view.per_row(weights), counts,
                                  view.per_feature(out, 2), queue_of(view, stream));
      },
      nb::arg("matrix"), optional_array_arg("weights"), nb::arg("counts"), array_arg("out"),
      nb::arg("stream"));
  module.def(
      "score_rows",
      [](const MatrixView& view, Input point, Output out, uintptr_t stream) {
        cuda::score_rows(view.matrix, view.points(point), view.per_row(out),
                         queue_of(view, stream));
      },
      nb::arg("matrix"), array_arg("point"), array_arg("out"), nb::arg("stream"));
  module.def(
      "add_correlations",
      [](const ProblemView& view, Input duals, Output out, uintptr_t stream) {
        cuda::add_correlations(view.problem, view.per_row(duals), view.correlations(out),
                               queue_of(view, stream));
      },
      nb::arg("problem"), array_arg("duals"), array_arg("out"), nb::arg("stream"));
  module.def(
      "row_terms",
      [](const ProblemView& view, std::string_view name, Input duals, Input scores, Output out,
         uintptr_t stream) {
        const auto term = named<cuda::Term>(name, {"loss", "dual_value", "dual_residual"});
        cuda::row_terms(view.problem, term, view.per_row(duals), view.per_row(scores),
                        view.per_row(out), queue_of(view, stream));
      },
      nb::arg("problem"), nb::arg("term"), array_arg("duals"), array_arg("scores"),
      array_arg("out"), nb::arg("stream"));
  module.def(
      "importance",
      [](const ProblemView& view, Output out, std::string_view distribution, double strength,
         double bias_scaling, int ranks, uintptr_t stream) {
        cuda::find_importance(view.problem, distribution_named(distribution),
                              coupling_of(view.problem, {strength, bias_scaling}, ranks),
                              view.per_row(out), queue_of(view, stream));
      },
      nb::arg("problem"), array_arg("out"), nb::arg("distribution"), nb::arg("strength"),
      nb::arg("bias_scaling"), nb::arg("ranks"), nb::arg("stream"));
  module.def(
      "recentre",
      [](const ProblemView& view, Output point, Output iterate, double strength,
         double bias_scaling, uintptr_t stream) {
        cuda::recentre(view.problem, {strength, bias_scaling},
                       view.points(point, view.problem.outputs),
                       view.points(iterate, view.problem.outputs), queue_of(view, stream));
      },
      nb::arg("problem"), array_arg("point"), array_arg("iterate"), nb::arg("strength"),
      nb::arg("bias_scaling"), nb::arg("stream"));
  module.def(
      "run_epoch",
      [](const ProblemView& view, DeviceArray<const int64_t> order, Output duals, Output iterate,
         Output averaging_sums, DeviceArray<int> locks, Output sums, std::string_view option,
         double strength, double bias_scaling, int ranks, int in_flight, uintptr_t stream,
         Output room) {
        const int64_t outputs = view.problem.outputs;
        const cuda::Epoch job{view.data(order, order.size()),
                              int64_t(order.size()),
                              option_named(option),
                              coupling_of(view.problem, {strength, bias_scaling}, ranks),
                              view.per_row(duals, outputs),
                              view.points(iterate, outputs),
                              view.per_row(averaging_sums, outputs),
                              view.per_row(locks),
                              view.data(sums, 2),
                              in_flight,
                              view.data(room, cuda::kRoomPerOutput * outputs *
                                                  std::min<int64_t>(in_flight, order.size()))};
        cuda::run_epoch(view.problem, job, queue_of(view, stream));
      },
      nb::arg("problem"), array_arg("order"), array_arg("duals"), array_arg("iterate"),
      optional_array_arg("averaging_sums"), array_arg("locks"), array_arg("sums"),
      nb::arg("option"), nb::arg("strength"), nb::arg("bias_scaling"), nb::arg("ranks"),
      nb::arg("in_flight"), nb::arg("stream"), optional_array_arg("room") = nb::none());
  module.attr("room_per_output") = cuda::kRoomPerOutput;
}

}  // namespace isample

#include "bindings/views.h"
#include "cuda/launch.h"

namespace isample {
namespace {

template <class T>
using DeviceArray = nb::ndarray<T, nb::c_contig>;

cuda::Queue queue_of(const MatrixView& view, uintptr_t stream) {
  return {view.values.device_id(), reinterpret_cast<void*>(stream)};
}

}  // namespace

void bind_cuda(nb::module_& module) {
  module.def("squared_norms", [](const MatrixView& view, Output out, uintptr_t stream) {
    cuda::squared_norms(view.matrix, view.per_row(out), queue_of(view, stream));
  });
  module.def("score_rows", [](const MatrixView& view, Input point, Output out, uintptr_t stream) {
    cuda::score_rows(view.matrix, view.points(point), view.per_row(out), queue_of(view, stream));
  });
  module.def("add_pulls", [](const ProblemView& view, Input duals, Output pulls, uintptr_t stream) {
    cuda::add_pulls(view.problem, view.per_row(duals), view.pulls(pulls), queue_of(view, stream));
  });
  module.def("row_terms", [](const ProblemView& view, int term, Input duals, Input scores,
                             Output out, uintptr_t stream) {
    cuda::row_terms(view.problem, cuda::Term(term), view.per_row(duals), view.per_row(scores),
                    view.per_row(out), queue_of(view, stream));
  });
  module.def(
      "run_epoch",
      [](const ProblemView& view, DeviceArray<const int64_t> order, Output duals, Output iterate,
         Output lasting_changes, DeviceArray<int> locks, Output motion, int rule,
         TetherValues tether, int machines, int in_flight, uintptr_t stream) {
        const cuda::Epoch job{view.data(order, order.size()),
                              int64_t(order.size()),
                              StepRule(rule),
                              coupling_of(view.problem, as_tether(tether), machines),
                              view.per_row(duals),
                              view.points(iterate),
                              view.per_row(lasting_changes),
                              view.per_row(locks),
                              view.data(motion, 1),
                              in_flight};
        cuda::run_epoch(view.problem, job, queue_of(view, stream));
      },
      nb::arg("problem"), array_arg("order"), array_arg("duals"), array_arg("iterate"),
      optional_array_arg("lasting_changes"), array_arg("locks"), array_arg("motion"),
      nb::arg("rule"), nb::arg("tether"), nb::arg("machines"), nb::arg("in_flight"),
      nb::arg("stream"));
}

}  // namespace isample

#include "problem/features.h"

#include "bindings/views.h"

namespace isample {

void bind_features(nb::module_& module) {
  module.def(
      "feature_moments",
      [](const MatrixView& view, Input weights, bool counts, Output out, int threads) {
        on_cpu(view, threads, [&](Team& team) {
          feature_moments(view.matrix, view.per_row(weights), counts, view.per_feature(out, 2),
                          team);
        });
      },
      nb::arg("matrix"), optional_array_arg("weights"), nb::arg("counts"), array_arg("out"),
      nb::arg("threads"));

  module.def(
      "has_large_offset",
      [](const MatrixView& view, Input weights) {
        return on_cpu(view, 1,
                      [&](Team&) { return has_large_offset(view.matrix, view.per_row(weights)); });
      },
      nb::arg("matrix"), optional_array_arg("weights"));

  module.def(
      "has_uneven_scales",
      [](const MatrixView& view, Input weights, Input norms) {
        return on_cpu(view, 1, [&](Team&) {
          return has_uneven_scales(view.matrix, view.per_row(weights), view.per_row(norms));
        });
      },
      nb::arg("matrix"), optional_array_arg("weights"), array_arg("squared_norms"));
}

}  // namespace isample

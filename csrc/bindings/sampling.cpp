#include "bindings/bindings.h"
#include "cpu/draws.h"

namespace isample {

void bind_sampling(nb::module_& module) {
  module.def(
      "draw_systematic",
      [](HostVector<const double> scores, HostVector<int64_t> out, uint64_t seed, uint64_t epoch) {
        Random random(seed, epoch);
        draw_systematic(scores.data(), scores.size(), out.data(), out.size(), random);
      },
      nb::arg("scores").noconvert(), nb::arg("out").noconvert(), nb::arg("seed"), nb::arg("epoch"),
      nb::call_guard<nb::gil_scoped_release>());
}

}  // namespace isample

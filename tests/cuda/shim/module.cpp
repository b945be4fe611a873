// The CUDA launchers and their bindings as a module for the host. MODULE_NAME names it.
#include <nanobind/stl/pair.h>

#include "bindings/cuda.cpp"
#include "cuda/launch.cu"

#define NAMED_MODULE(name, variable) NB_MODULE(name, variable)

NAMED_MODULE(MODULE_NAME, module) {
  isample::bind_cuda(module);
  module.def("restart", [](uint64_t seed) {
    shim::schedule.seed(seed);
    shim::locks_held = shim::most_locks_held = shim::lock_conflicts = 0;
  });
  module.def("contention", [] { return std::pair(shim::most_locks_held, shim::lock_conflicts); });
}

#include "bindings/bindings.h"

NB_MODULE(_core, module) {
  isample::bind_sampling(module);
  isample::bind_views(module);
  isample::bind_vectors(module);
  isample::bind_solvers(module);
  isample::bind_certificates(module);
#ifdef ISAMPLE_CUDA_ARCHITECTURES
  nb::module_ cuda = module.def_submodule("cuda");
  cuda.attr("architectures") = ISAMPLE_CUDA_ARCHITECTURES;
  isample::bind_cuda(cuda);
#else
  module.attr("cuda") = nb::none();
#endif
}

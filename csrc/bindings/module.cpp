#include "bindings/bindings.h"

NB_MODULE(_core, module) { isample::bind_sampling(module); }

#pragma once
#include <cstdlib>
#define TUNE(name, fallback)               \
  ([] {                                    \
    const char* v = getenv("T_" name);     \
    return v ? atof(v) : double(fallback); \
  }())

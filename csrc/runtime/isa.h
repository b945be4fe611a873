// Chooses vector code at run time. A kernel is plain C++ that `vectorised` inlines whole into one
// copy per instruction set, so no wider instruction can leak into code shared between the copies.
// Clang's `flatten` goes only one call deep, so building/compiler.py raises its limit on inlining.
#pragma once

#include <atomic>

#include "runtime/platform.h"

namespace isample {

#ifdef __x86_64__
#define ISAMPLE_X86
#endif

inline std::atomic<Isa> active_isa{widest_isa()};

// Tells a kernel how many bytes a vector register holds.
template <int bytes>
struct Width {
  static constexpr int kBytes = bytes;
};

// Each runs a local copy of the kernel, whose captures no store can alias.
template <class Kernel>
__attribute__((flatten, noinline)) auto run_portable(const Kernel& kernel) {
  return Kernel(kernel)(Width<16>{});
}

#ifdef ISAMPLE_X86
template <class Kernel>
__attribute__((flatten, noinline, target("avx2,fma"))) auto run_avx2(const Kernel& kernel) {
  return Kernel(kernel)(Width<32>{});
}

template <class Kernel>
__attribute__((flatten, noinline, target("avx2,fma,avx512f,avx512dq,avx512vl"))) auto run_avx512(
    const Kernel& kernel) {
  return Kernel(kernel)(Width<64>{});
}
#endif

// `wide` = false leaves out the AVX-512 copy, for kernels that gain nothing from it.
template <bool wide = true, class Kernel>
auto vectorised(const Kernel& kernel) {
#ifdef ISAMPLE_X86
  const Isa isa = active_isa.load(std::memory_order_relaxed);
  if constexpr (wide) {
    if (isa == Isa::avx512) return run_avx512(kernel);
  }
  if (isa != Isa::portable) return run_avx2(kernel);
#endif
  return run_portable(kernel);
}

}  // namespace isample

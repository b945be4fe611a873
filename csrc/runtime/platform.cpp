#include "runtime/platform.h"

#include <cstdlib>
#include <new>

#ifdef _WIN32
#include <malloc.h>
#include <windows.h>
#else
#include <sys/mman.h>
#include <unistd.h>
#endif
#ifdef __linux__
#include <pthread.h>
#include <sched.h>
#endif
#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace isample {

void* allocate_aligned(size_t bytes, size_t alignment) {
#ifdef _WIN32
  void* address = _aligned_malloc(bytes, alignment);
#else
  void* address;
  if (posix_memalign(&address, alignment, bytes) != 0) address = nullptr;
#endif
  if (!address) throw std::bad_alloc();
  return address;
}

void free_aligned(void* address) {
#ifdef _WIN32
  _aligned_free(address);
#else
  std::free(address);
#endif
}

void ask_for_huge_pages([[maybe_unused]] void* address, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  madvise(address, bytes, MADV_HUGEPAGE);
#endif
}

uint64_t bytes_of_memory() {
#ifdef _WIN32
  MEMORYSTATUSEX status{};
  status.dwLength = sizeof status;
  return GlobalMemoryStatusEx(&status) ? status.ullTotalPhys : UINT64_MAX;
#else
  return uint64_t(sysconf(_SC_PHYS_PAGES)) * sysconf(_SC_PAGESIZE);
#endif
}

// __builtin_cpu_supports needs a runtime library that Microsoft's linker does not bring.
Isa widest_isa() {
#ifdef __x86_64__
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  // The registers that the operating system saves.
  constexpr unsigned kUpTo256Bits = 0x06, kUpTo512Bits = 0xe6;
  unsigned eax, ebx, ecx, edx, saved;
  if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !has(ecx, bit_OSXSAVE | bit_AVX | bit_FMA))
    return Isa::portable;
  asm volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
  if (!has(saved, kUpTo256Bits) || !__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) ||
      !has(ebx, bit_AVX2))
    return Isa::portable;
  const bool wide = has(saved, kUpTo512Bits) && has(ebx, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL);
  return wide ? Isa::avx512 : Isa::avx2;
#else
  return Isa::portable;
#endif
}

void move_aside([[maybe_unused]] std::thread& worker, [[maybe_unused]] int members) {
#ifdef __linux__
  cpu_set_t cores;
  const int here = sched_getcpu();
  if (here < 0 || sched_getaffinity(0, sizeof cores, &cores) != 0) return;
  if (CPU_COUNT(&cores) < members) return;
  CPU_CLR(here, &cores);
  pthread_setaffinity_np(worker.native_handle(), sizeof cores, &cores);
#endif
}

}  // namespace isample

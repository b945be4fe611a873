// All that the core asks of the operating system and the processor.
#pragma once

#include <cstddef>
#include <cstdint>
#include <thread>

namespace isample {

// Throws std::bad_alloc. `bytes` is a multiple of `alignment`.
void* allocate_aligned(size_t bytes, size_t alignment);
void free_aligned(void* address);
// A wish, which only Linux grants.
void ask_for_huge_pages(void* address, size_t bytes);
uint64_t bytes_of_memory();

enum class Isa { portable, avx2, avx512 };
Isa widest_isa();

// Linux often queues a new thread on its parent's core, where it waits for milliseconds while other
// cores idle. That would cost short parallel steps all their gain. This keeps a worker off the
// caller's core, if there are cores for all `members`. The worker must not have ended, or the call
// would apply to the caller.
void move_aside(std::thread& worker, int members);

// The upper half of the product.
inline uint64_t multiply_high(uint64_t a, uint64_t b) {
#ifdef __SIZEOF_INT128__
  return static_cast<__uint128_t>(a) * b >> 64;
#else
  const uint64_t a_low = uint32_t(a), b_low = uint32_t(b);
  const uint64_t first = (a >> 32) * b_low + (a_low * b_low >> 32);
  const uint64_t second = a_low * (b >> 32) + uint32_t(first);
  return (a >> 32) * (b >> 32) + (first >> 32) + (second >> 32);
#endif
}

}  // namespace isample

// A small seeded generator. Each fit and each epoch of a sampler owns one; none is global.
#pragma once

#include <cstdint>

#include "runtime/platform.h"

namespace isample {

// SplitMix64 (Steele, Lea and Flood, 2014). Its outputs are part of saved sampler states.
class Random {
 public:
  // Different streams of one seed are unrelated.
  explicit Random(uint64_t seed, uint64_t stream = 0) : state_(mix(mix(seed) + kGolden * stream)) {}

  uint64_t next() { return mix(state_ += kGolden); }

  // In [0, 1).
  double uniform() { return static_cast<double>(next() >> 11) * 0x1p-53; }

  // In [0, bound), with a bias below bound / 2^64.
  uint64_t below(uint64_t bound) { return multiply_high(next(), bound); }

 private:
  static constexpr uint64_t kGolden = 0x9e3779b97f4a7c15;

  static uint64_t mix(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
  }

  uint64_t state_;
};

}  // namespace isample

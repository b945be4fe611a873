// Draws of indices in proportion to scores, for the samplers and the solvers alike.
// Scores are finite and non-negative with a positive sum. A score of 0 is never drawn.
#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include "random.h"

namespace isample {

template <class Index>
void shuffle(Index* items, int64_t count, Random& random) {
  for (int64_t i = count - 1; i > 0; --i) std::swap(items[i], items[random.below(i + 1)]);
}

// Index i appears floor(count p_i) or ceil(count p_i) times, in random order.
template <class Index>
void draw_systematic(const double* scores, int64_t n, Index* out, int64_t count, Random& random) {
  double total = 0;
  for (int64_t i = 0; i < n; ++i) total += scores[i];
  const double scale = count / total;
  double reached = -random.uniform();
  int64_t filled = 0, last = 0;
  for (int64_t i = 0; i < n; ++i) {
    if (scores[i] == 0) continue;
    last = i;
    reached += scores[i] * scale;
    while (filled < reached && filled < count) out[filled++] = static_cast<Index>(i);
  }
  while (filled < count) out[filled++] = static_cast<Index>(last);
  shuffle(out, count, random);
}

// Independent draws in constant time (Walker's method, built as by Vose).
template <class Index>
class AliasTable {
 public:
  AliasTable(const double* scores, int64_t n) : keep_(n), alias_(n) {
    double total = 0;
    int64_t largest = 0;
    for (int64_t i = 0; i < n; ++i) {
      total += scores[i];
      if (scores[i] > scores[largest]) largest = i;
    }
    std::vector<Index> light, heavy;
    for (int64_t i = 0; i < n; ++i) {
      keep_[i] = scores[i] / total * n;
      alias_[i] = static_cast<Index>(largest);
      (keep_[i] < 1 ? light : heavy).push_back(static_cast<Index>(i));
    }
    while (!light.empty() && !heavy.empty()) {
      const Index small = light.back(), large = heavy.back();
      light.pop_back();
      alias_[small] = large;
      keep_[large] -= 1 - keep_[small];
      if (keep_[large] < 1) {
        heavy.pop_back();
        light.push_back(large);
      }
    }
  }

  Index draw(Random& random) const {
    const uint64_t column = random.below(keep_.size());
    return random.uniform() < keep_[column] ? static_cast<Index>(column) : alias_[column];
  }

 private:
  std::vector<double> keep_;
  std::vector<Index> alias_;
};

}  // namespace isample

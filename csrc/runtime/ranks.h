// The processes that share a problem, each with its own rows. They must all make the same calls in
// the same order, so whatever they decide by must be a total or agreed.
#pragma once

#include <algorithm>
#include <cstdint>

namespace isample {

struct Ranks {
  int rank = 0, size = 1;
  // Replaces an array with its sum over all ranks. Only a team's first member may call it.
  void (*all_reduce)(void* context, double* values, int64_t count) = nullptr;
  void* context = nullptr;

  void add_up(double* values, int64_t count) const {
    if (size > 1) all_reduce(context, values, count);
  }

  // Gives all ranks the first one's values, since other processors round differently.
  void share_first(double* values, int64_t count) const {
    if (rank > 0) std::fill_n(values, count, 0.0);
    add_up(values, count);
  }

  template <class... Numbers>
  void total(Numbers&... numbers) const {
    if (size == 1) return;
    double values[] = {double(numbers)...};
    add_up(values, sizeof...(numbers));
    const double* value = values;
    ((numbers = *value++), ...);
  }

  template <class... Numbers>
  void agree(Numbers&... numbers) const {
    if (rank > 0) ((numbers = 0), ...);
    total(numbers...);
  }

  template <class Number>
  Number total_of(Number number) const {
    total(number);
    return number;
  }

  template <class Number>
  Number agreed(Number number) const {
    agree(number);
    return number;
  }
};

}  // namespace isample

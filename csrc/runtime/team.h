// The threads of one native call. They start and end within `run`, which keeps forked processes
// safe and brings no second OpenMP runtime into torch's process.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <exception>
#include <mutex>
#include <numeric>
#include <thread>
#include <vector>

#include "runtime/buffer.h"
#include "runtime/platform.h"

namespace isample {

struct Span {
  int64_t begin, end;
  int64_t size() const { return end - begin; }
};

inline Span part_of(int64_t count, int part, int parts) {
  return {count * part / parts, count * (part + 1) / parts};
}

class Team {
 public:
  // `check_signals` throws if the user has interrupted. Only the calling thread runs it.
  Team(int size, void (*check_signals)()) : size_(size), check_signals_(check_signals) {}

  // How many threads `work` multiplications keep busy for well over the time to start one and
  // to give it a vector of its own.
  int members_for(double work, int64_t own_vector = 0) const {
    return static_cast<int>(
        std::clamp<double>(work / (kWorkPerMember + 2.0 * own_vector), 1, size_));
  }

  // Runs task(0) to task(members - 1) side by side, and rethrows the first failure.
  template <class Task>
  void run(int members, const Task& task) {
    if (members == 1) return task(0);
    std::exception_ptr failure;
    const auto guarded = [&](const auto& action) {
      try {
        action();
      } catch (...) {
        if (!failed_.exchange(true)) failure = std::current_exception();
      }
    };
    std::vector<std::thread> workers;
    std::atomic<bool> placed{false};
    guarded([&] {
      for (int k = 1; k < members; ++k) {
        workers.emplace_back([&, k] {
          guarded([&] { task(k); });
          while (!placed) std::this_thread::yield();
        });
        move_aside(workers.back(), members);
      }
    });
    placed = true;
    if (!failed_) guarded([&] { task(0); });
    for (auto& worker : workers) worker.join();
    if (failure) std::rethrow_exception(failure);
  }

  // Runs task(span) over equal parts of [0, count).
  template <class Task>
  void split(int64_t count, double work, const Task& task) {
    const int members = members_for(work);
    run(members, [&](int member) { task(part_of(count, member, members)); });
  }

  // The same, and adds up the results in a fixed order.
  template <class Task>
  auto sum(int64_t count, double work, const Task& task) {
    const int members = members_for(work);
    std::vector<decltype(task(Span{}))> parts(members);
    run(members, [&](int member) { parts[member] = task(part_of(count, member, members)); });
    for (int member = 1; member < members; ++member) parts[0] += parts[member];
    return parts[0];
  }

  // The same for a task(span, vector) that also adds to a vector, whose total goes to `out`.
  template <class Task>
  double accumulate(int64_t count, double work, double* out, int64_t length, const Task& task) {
    const int members = members_for(work, length);
    std::vector<Buffer<double>> vectors(members);
    std::vector<double> parts(members);
    run(members, [&](int member) {
      if (member > 0) vectors[member] = Buffer<double>(length);
      double* vector = member > 0 ? vectors[member].data() : out;
      std::fill_n(vector, length, 0.0);
      parts[member] = task(part_of(count, member, members), vector);
    });
    split(length, (members - 1.0) * length, [&](Span span) {
      for (int member = 1; member < members; ++member) {
        const double* other = vectors[member].data();
        for (int64_t j = span.begin; j < span.end; ++j) out[j] += other[j];
      }
    });
    return std::accumulate(parts.begin(), parts.end(), 0.0);
  }

  // Within `run`: returns once all members have called it.
  void meet(int members) {
    const int64_t meeting = meetings_.load();
    const auto over = [&] { return meetings_.load() != meeting; };
    if (arrived_.fetch_add(1) + 1 == members) {
      arrived_ = 0;
      const std::lock_guard lock(mutex_);
      ++meetings_;
      return met_.notify_all();
    }
    for (const auto until = Clock::now() + kSpinFor; Clock::now() < until;) {
      if (over()) return;
    }
    // Cores may be short. Yielding would then give this one away for a whole time slice.
    for (;;) {
      poll();
      std::unique_lock lock(mutex_);
      if (met_.wait_for(lock, kCheckEvery, over)) return;
    }
  }

  // Long loops call this every so often. It throws if the call should end.
  __attribute__((noinline)) void poll() {
    if (failed_.load(std::memory_order_relaxed)) throw Abandoned{};
    if (std::this_thread::get_id() != caller_ || Clock::now() < next_check_) return;
    check_signals_();
    next_check_ = Clock::now() + kCheckEvery;
  }

 private:
  struct Abandoned {};
  using Clock = std::chrono::steady_clock;
  // About as long as falling asleep and waking would take.
  static constexpr std::chrono::microseconds kSpinFor{100};
  // About a millisecond, ten times what starting a thread takes.
  static constexpr double kWorkPerMember = 1e6;
  // Ctrl-C feels immediate, and taking the GIL this often costs nothing.
  static constexpr std::chrono::milliseconds kCheckEvery{100};

  int size_;
  void (*check_signals_)();
  std::atomic<bool> failed_{false};
  alignas(64) std::atomic<int64_t> arrived_{0}, meetings_{0};
  std::mutex mutex_;
  std::condition_variable met_;
  alignas(64) std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point next_check_ = Clock::now() + kCheckEvery;
};

}  // namespace isample

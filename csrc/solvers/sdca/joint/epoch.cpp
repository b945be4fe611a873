// The three forms that the iterate of algorithm.h takes: in place, and for adaptive steps on dense
// rows a copy that takes a row and its listed outputs, or a block of rows and all outputs.

#include "solvers/sdca/joint/epoch.h"

#include "problem/outputs/row_ops.h"
#include "solvers/sdca/centre.h"
#include "solvers/sdca/exchange.h"
#include "solvers/sdca/joint/dense_iterate.h"
#include "solvers/sdca/joint/steps.h"
#include "solvers/sdca/joint/tuning.h"

namespace isample {
namespace {

// What all forms share.
struct Job {
  const Problem& problem;
  const Visits& visits;
  Span turns;         // of the visits up to the next merge among ranks
  Coupling coupling;  // with their damping
  double *iterate, *bias;
  std::vector<double> scores;

  // Adds the bias to the `scores`.
  const double* finished_scores(const Visit& x) {
    if (!x.listed) std::transform(bias, bias + x.count, scores.data(), scores.data(), std::plus());
    for (int64_t k = 0; x.listed && k < x.count; ++k) scores[k] += bias[x.listed[k]];
    return scores.data();
  }

  // Moves the bias, and writes the change times `scale`.
  template <class Value>
  void split_change(const Visit& x, double share, VectorDual::Change change, double scale,
                    Value* factors) const {
    constexpr double kNegligible = 1e-25;  // in float32, its products would be slow denormals
    vectorised([=, bias = bias, of_bias = share * coupling.bias_scale](auto) {
      for (int64_t k = 0; k < x.count; ++k) {
        const double factor = share * scale * change[k];
        factors[k] = sizeof(Value) < sizeof(double) && fabs(factor) < kNegligible ? 0 : factor;
      }
      for (int64_t k = 0; !x.listed && k < x.count; ++k) bias[k] += of_bias * change[k];
      for (int64_t k = 0; x.listed && k < x.count; ++k) bias[x.listed[k]] += of_bias * change[k];
    });
  }

  // The rows' root mean square, as the steps see them.
  double typical_length() const {
    const int64_t n = problem.matrix.n_rows;
    const double total = std::accumulate(problem.squared_norms, problem.squared_norms + n, 0.0);
    return total > 0 ? std::sqrt(total / n) : 1;
  }
};

class InPlace {
 public:
  explicit InPlace(Job& job) : job_(job), factors_(job.problem.outputs) {}

  const double* score(const Visit& x) {
    double* scores = job_.scores.data();
    std::fill_n(scores, x.count, 0.0);
    with_row(x, [=, v = job_.iterate, width = job_.problem.outputs, coupling = job_.coupling](
                    const auto& row, auto outputs) {
      coupling.threshold > 0 ? add_scores<true>(row, v, width, outputs, scores, coupling.threshold,
                                                coupling.step_factors)
                             : add_scores(row, v, width, outputs, scores, 0, coupling.step_factors);
    });
    return job_.finished_scores(x);
  }

  void add(const Visit& x, double share, VectorDual::Change change) {
    job_.split_change(x, share, change, job_.coupling.scale, factors_.data());
    with_row(x, [&](const auto& row, auto outputs) {
      add_outer_product(row, factors_.data(), outputs, job_.iterate, job_.problem.outputs);
    });
  }

 private:
  template <class Kernel>
  void with_row(const Visit& x, const Kernel& kernel) const {
    visit_rows(job_.problem.matrix, [&](auto rows) {
      prefetch(rows[job_.visits.order[std::min(x.turn + 1, job_.visits.count - 1)]]);
      if (!x.listed) return vectorised([&](auto) { kernel(rows[x.row], AllOutputs{x.count}); });
      if constexpr (!decltype(rows)::kDense)
        vectorised<false>([&](auto) { kernel(rows[x.row], ListedOutputs{x.count, x.listed}); });
    });
  }

  Job& job_;
  std::vector<double> factors_;
};

template <class Value>
class Listed {
 public:
  explicit Listed(Job& job)
      : job_(job),
        features_{0, job.problem.matrix.n_features},
        length_(job.typical_length()),
        copy_(job.problem, job.coupling, job.iterate, features_, length_),
        row_(1, features_.size()),
        factors_(job.problem.outputs) {}

  void run(JointSteps& steps, Team&) {
    steps.run(job_.turns.end, *this);
    copy_.hand_back();
  }

  const double* score(const Visit& x) {
    const Matrix& matrix = job_.problem.matrix;
    const char* start =
        start_of(matrix, job_.visits.order[std::min(x.turn + 1, job_.visits.count - 1)], features_);
    Upcoming upcoming = upcoming_rows(matrix, features_, &start, 1);
    copy_.copy_row(x.row, row_[0]);
    Products<Value>::multiply_listed(row_, copy_.weights(), x.listed, x.count, job_.scores.data(),
                                     upcoming);
    return job_.finished_scores(x);
  }

  void add(const Visit& x, double share, VectorDual::Change change) {
    job_.split_change(x, share, change, job_.coupling.scale * square(length_), factors_.data());
    Products<Value>::add_to_listed(row_, factors_.data(), copy_.v, x.listed, x.count);
    for (int64_t k = 0; k < x.count; ++k) copy_.update_weights(x.listed[k]);
  }

 private:
  Job& job_;
  Span features_;
  double length_;
  DenseIterate<Value> copy_;
  Panel<Value> row_;
  std::vector<Value> factors_;
};

// A block is scored at once, and added at once. In between, each step corrects its scores for the
// steps before it by the rows' products with each other. So the steps are those of one row at a
// time, or with l1 a little shorter. Threads split the features.
template <class Value>
class Blocks {
 public:
  explicit Blocks(Job& job)
      : job_(job),
        outputs_(job.problem.outputs),
        size_(smaller(kBlockRows * (outputs_ < kOutputsForLongBlocks ? 1 : 2), kMostRows)),
        length_(job.typical_length()),
        factors_(size_, outputs_ + kTileOfOutputs) {}

  void run(JointSteps& steps, Team& team) {
    const Matrix& matrix = job_.problem.matrix;
    const double work = size_ * cost_of_outputs(matrix, outputs_);
    const int members = std::min<int64_t>(team.members_for(work * job_.turns.size() / size_),
                                          clip(work / kWorkPerMeeting, 1, matrix.n_features));
    parts_.resize(members);
    team.run(members, [&](int member) { run_part(member, members, steps, team); });
  }

  const double* score(const Visit& x) {
    const int64_t r = place_of(x);
    std::fill_n(factors_[r], outputs_, 0);
    vectorised([&, outputs = outputs_, sums = parts_[0].scores[r]](auto) {
      const auto add = [=](const Value* row, Value factor) {
#pragma omp simd
        for (int64_t k = 0; k < outputs; ++k) sums[k] += factor * row[k];
      };
      for (size_t member = 1; member < parts_.size(); ++member) add(parts_[member].scores[r], 1);
      for (int64_t earlier = 0; earlier < r; ++earlier) {
        Value product = 0;
        for (const Part& part : parts_) product += part.products[r][earlier];
        add(factors_[earlier], product);
      }
      std::copy_n(sums, outputs, job_.scores.data());
    });
    return job_.finished_scores(x);
  }

  void add(const Visit& x, double share, VectorDual::Change change) {
    job_.split_change(x, share, change, job_.coupling.scale * square(length_),
                      factors_[place_of(x)]);
  }

 private:
  static constexpr int64_t kMostRows = 64;

  // Of a block, over one thread's features.
  struct Part {
    Panel<Value> scores, products;
  };

  int64_t place_of(const Visit& x) const { return (x.turn - job_.turns.begin) % size_; }

  void run_part(int member, int members, JointSteps& steps, Team& team) {
    const Matrix& matrix = job_.problem.matrix;
    const Visits& visits = job_.visits;
    const Span features = part_of(matrix.n_features, member, members);
    const DenseIterate<Value> copy(job_.problem, job_.coupling, job_.iterate, features, length_);
    const Panel<Value> rows(size_, features.size());
    const Part& part =
        parts_[member] = {{size_, outputs_ + kTileOfOutputs}, {size_, size_ + kTileOfOutputs}};
    for (int64_t first = job_.turns.begin; first < job_.turns.end; first += size_) {
      const int64_t count = std::min(size_, job_.turns.end - first);
      const int64_t coming = std::min(size_, visits.count - first - count);
      const char* starts[kMostRows];
      for (int64_t r = 0; r < coming; ++r)
        starts[r] = start_of(matrix, visits.order[first + count + r], features);
      Upcoming upcoming = upcoming_rows(matrix, features, starts, coming);
      for (int64_t r = 0; r < count; ++r) copy.copy_row(visits.order[first + r], rows[r]);
      Products<Value>::multiply(rows, count, copy.weights(), outputs_, part.scores, upcoming);
      Products<Value>::multiply(rows, count, rows, count, part.products, upcoming);
      if (members > 1) team.meet(members);
      if (member == 0) steps.run(first + count, *this);
      if (members > 1) team.meet(members);
      Products<Value>::add_multiples(rows, count, factors_, copy.v, outputs_, upcoming);
      for (int64_t k = 0; k < outputs_; ++k) copy.update_weights(k);
    }
    copy.hand_back();
  }

  Job& job_;
  int64_t outputs_, size_;
  double length_;
  Panel<Value> factors_;
  std::vector<Part> parts_;
};

template <class Value>
void run_on_copy(Job& job, JointSteps& steps, Team& team) {
  job.visits.least_curvature > 0 ? Listed<Value>(job).run(steps, team)
                                 : Blocks<Value>(job).run(steps, team);
}

}  // namespace

JointResult run_joint_epoch(const Problem& problem, const DualState& state, const JointEpoch& epoch,
                            Team& team) {
  Exchange exchange(problem, epoch.term, state);
  const Problem& local = exchange.local_problem;
  JointEpoch local_epoch = epoch;
  local_epoch.term = exchange.local_term;
  const Visits visits = plan_visits(local, state.duals, local_epoch);
  const bool adaptive = epoch.distribution == Distribution::adaptive;
  JointSteps steps(local, state, local_epoch, visits, team);
  const int merges = adaptive ? exchange.merges_in(problem.whole().n_rows) : 1;
  exchange.start_epoch(merges, !epoch.light);
  for (int part = 0; part < merges; ++part) {
    Job job{local,
            visits,
            part_of(visits.count, part, merges),
            coupling_of(local, local_epoch.term, steps.damping = exchange.damping()),
            exchange.local_iterate,
            exchange.local_iterate + problem.matrix.n_features * problem.outputs,
            std::vector<double>(problem.outputs)};
    if (problem.matrix.sparse || !adaptive) {
      InPlace iterate(job);
      steps.run(job.turns.end, iterate);
    } else {
      (epoch.in_float32 ? run_on_copy<float> : run_on_copy<double>)(job, steps, team);
    }
    exchange.merge();
  }
  JointResult result = steps.result;
  const double of_term = recentre(problem, epoch.term, state.point, state.iterate, team);
  result.gap += problem.ranks.rank == 0 ? of_term : 0;
  problem.ranks.total(result.steps, result.gap, result.loss);
  return result;
}

}  // namespace isample

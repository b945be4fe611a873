// Chooses the features and rows of a proximal Newton step, and the model that holds them.

#include "solvers/newton/direction.h"

#include <optional>

#include "problem/loops.h"
#include "solvers/newton/l1/descent.h"
#include "solvers/newton/l1/working_features.h"

namespace isample {
namespace {

double copied_per_row(const Matrix& matrix, double features) {
  return smaller(features, 1.0 * matrix.n_stored / matrix.n_rows);
}

class CoordinateDirection : public Direction {
 public:
  CoordinateDirection(const Problem& problem, uint64_t seed)
      : problem_(problem),
        matrix_(problem_.matrix),
        whole_(problem.whole()),
        ranks_(problem.ranks),
        d_(matrix_.n_features),
        random_(seed, 1),
        budget_(kPassesForSweeps * pass_cost(whole_) + kLeastWorkForSweeps) {}

  void find(const StepContext& context, Hessian& hessian, double* out, Team& team) override {
    hessian.update(context.duals, team);
    if (context.misjudged)
      rows_per_feature_ = smaller(kSampleGrowth * rows_per_feature_, kMostRowsPerFeature);
    if ((context.misjudged && exact_) || (gram_ && ranks_.agreed(gram_->is_too_coarse()))) {
      hessian.distrust_float32();
      gram_.reset();
    }
    const bool constant = hessian.is_constant();
    const WorkingFeatures working(context, d_, constant ? 1 : kJoiningGradient);
    if (!(constant && !context.misjudged && holds(working.listed))) {
      // A model that later steps can use again takes in the features that are likely to join.
      const double likely = d_ <= kFewFeatures ? 0 : kLikelyGradient;
      features_ = constant ? WorkingFeatures(context, d_, likely).listed : working.listed;
      renew(context, hessian, team);
    }
    if (gram_ && context.l2 != factored_l2_) gram_->factor.reset(features_.size());
    factored_l2_ = context.l2;
    exact_ = constant && n_sampled_ >= hessian.n_curved();

    const Accuracy accuracy = accuracy_for(context, working.complete);
    std::fill_n(out, d_ + 1, 0.0);
    if (gram_ ? descend(*gram_, context, accuracy, out, team)
              : descend(*columns_, context, accuracy, out, team))
      return;
    budget_ *= kBudgetGrowth;
    descent_is_slow_ = true;
    columns_.reset();
  }

 private:
  // A model is solved no more closely than it fits the problem. `whole`: it has all the features
  // that would move.
  Accuracy accuracy_for(const StepContext& context, bool whole) const {
    if (exact_) return {whole ? 0 : kRoughShare};
    if (context.far || !whole) return {kRoughShare, kRoughGain};
    return {context.closing ? 0 : kFairShare};
  }

  bool holds(const Features& needed) const {
    return (gram_ || columns_) &&
           std::includes(features_.begin(), features_.end(), needed.begin(), needed.end());
  }

  double sample_size(const Hessian& hessian) const {
    const double features = features_.size(), size = features + kExtraFeatures;
    const double wanted = rows_per_feature_ * size;
    const double per_row = matrix_.sparse
                               ? kCostOfCopiedEntry * copied_per_row(whole_, size)
                               : Gram::cost_per_vector(features, hessian.precision(features));
    const bool all = hessian.is_constant() && exact_model_pays(whole_, wanted, per_row);
    const bool copies = matrix_.sparse || features > kMostGramFeatures;
    const double room = copies ? kMostCopiedEntries / copied_per_row(whole_, size) : kInfinity;
    return smaller(all ? kInfinity : wanted, larger(kLeastRowsPerUnknown * size, room));
  }

  void renew(const StepContext& context, Hessian& hessian, Team& team) {
    const double count = sample_size(hessian);
    const bool sampled = count < hessian.n_curved();
    if (sampled && (context.misjudged || hessian.is_uneven())) hessian.equilibrate(team);
    take_sample(hessian, count, ranks_);
    build_model(hessian.precision(features_.size()), team);
    // A sample misses rare features. Without their diagonal, a fit can take ten times as long.
    whole_diagonal_.resize(sampled && context.misjudged ? d_ + 1 : 0);
    if (!whole_diagonal_.empty()) hessian.find_diagonal(whole_diagonal_.data(), team);
  }

  // Ranks cannot share columns, and only a Gram matrix allows the exact solves of active_set.h.
  void build_model(Precision precision, Team& team) {
    gram_.reset();
    columns_.reset();
    const bool few = features_.size() <= kMostGramFeatures;
    if (few && !matrix_.sparse) {
      gram_.emplace(matrix_, sample_, precision, ranks_, team, &features_);
      return;
    }
    const Submatrix submatrix(matrix_, sample_, features_, team);
    const bool small = square(features_.size()) < kGramEntriesPerStored * submatrix.matrix.n_stored;
    if (ranks_.size == 1 && !(few && (small || descent_is_slow_))) {
      columns_.emplace(submatrix, sample_);
      return;
    }
    std::vector<WeightedRow> renumbered = sample_;
    for (size_t r = 0; r < renumbered.size(); ++r) renumbered[r].row = r;
    gram_.emplace(submatrix.matrix, renumbered, precision, ranks_, team);
  }

  // Returns false if it has used up the budget.
  template <class Model>
  bool descend(Model& model, const StepContext& context, Accuracy accuracy, double* out,
               Team& team) {
    Subproblem problem(model, features_, context, problem_,
                       whole_diagonal_.empty() ? nullptr : whole_diagonal_.data());
    const bool done = Descent(problem, context, team).run(accuracy, budget_, random_);
    problem.write(out);
    return done;
  }

  Problem problem_;  // but for its penalties
  const Matrix& matrix_;
  Matrix whole_;
  Ranks ranks_;
  int64_t d_;
  Random random_;
  double budget_;  // for the sweeps of a step
  bool descent_is_slow_ = false;
  // One of the two holds the sample's entries of these features.
  Features features_;
  std::optional<GramModel> gram_;
  std::optional<ColumnModel> columns_;
  std::vector<double> whole_diagonal_;  // empty unless a sample has misjudged a step
  double factored_l2_ = 0, rows_per_feature_ = kRowsPerFeature;
};

}  // namespace

std::unique_ptr<Direction> coordinate_direction(const Problem& problem, uint64_t seed) {
  return std::make_unique<CoordinateDirection>(problem, seed);
}

void coordinate_direction(const double* hessian, int64_t size, const StepContext& context,
                          double* out, Team& team) {
  GramModel model(hessian, size, team);
  Features all(size);
  std::iota(all.begin(), all.end(), 0);
  Problem shape{};
  shape.matrix.n_features = size;
  Subproblem problem(model, all, context, shape, nullptr);
  Random random(0);
  Descent(problem, context, team).run({0}, kInfinity, random);
  problem.write(out);
}

bool sample_fits(const Problem& problem, double features) {
  // A step may take in as many features again.
  if (problem.ranks.size > 1 && 2 * features > kMostGramFeatures) return false;
  const Matrix matrix = problem.whole();
  const double rows = smaller(matrix.n_rows, kRowsPerFeature * features);
  const bool copies = matrix.sparse || features > kMostGramFeatures;
  return !copies || rows * copied_per_row(matrix, features) <= kMostCopiedEntries;
}

}  // namespace isample

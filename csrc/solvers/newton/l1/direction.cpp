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

  void find(const StepContext& given, Hessian& hessian, double* out, Team& team) override {
    hessian.update(given.duals, team);
    if (given.misjudged)
      rows_per_feature_ = smaller(kSampleGrowth * rows_per_feature_, kMostRowsPerFeature);
    if ((given.misjudged && exact_) || (gram_ && ranks_.agreed(gram_->is_too_coarse()))) {
      hessian.distrust_float32();
      gram_.reset();
    }
    const bool constant = hessian.is_constant();
    const StepContext context = constant ? on_the_way(given, hessian) : given;
    WorkingFeatures working(context, d_, constant ? 1 : kJoiningGradient, kJoiningFeatures);
    if (!(constant && !context.misjudged && holds(working.listed)))
      renew(working, context, hessian, team);
    if (gram_ && context.l2 != factored_l2_) gram_->factor.reset(features_.size());
    factored_l2_ = context.l2;
    exact_ = constant && n_sampled_ >= hessian.n_curved();

    const Accuracy accuracy = accuracy_for(context, working.complete && context.l1 == given.l1);
    std::fill_n(out, d_ + 1, 0.0);
    if (!gram_ && !solve_by_columns(working.listed, context, accuracy, out, team))
      turn_to_gram(working.listed, out, hessian, team);
    if (gram_ &&
        !descend(*gram_, first_features(features_.size()), context, accuracy, budget_, out, team))
      budget_ *= kBudgetGrowth;
  }

 private:
  // On wide data a weak l1 lets in more features than there are rows, and those are slow to leave.
  // So a fit from 0 comes down to its l1 in stages.
  StepContext on_the_way(StepContext context, const Hessian& hessian) {
    const auto is_zero = [](double weight) { return weight == 0; };
    if (features_.empty() && d_ > hessian.n_curved() &&
        std::all_of(context.point, context.point + d_, is_zero)) {
      for (int64_t j = 0; j < d_; ++j) stage_ = larger(stage_, fabs(context.negative_gradient[j]));
      stage_ *= kFirstStage / kFallPerStage;
    }
    context.l1 = larger(context.l1, stage_ *= kFallPerStage);
    return context;
  }

  // A model is solved no more closely than it fits the problem. `whole`: it has the problem's l1,
  // and all the features that would move.
  Accuracy accuracy_for(const StepContext& context, bool whole) const {
    if (exact_) return {whole ? 0 : kRoughShare};
    if (context.far || !whole) return {kRoughShare, kRoughGain};
    return {context.closing ? 0 : kFairShare};
  }

  bool holds(const Features& needed) const {
    return (gram_ || columns_) &&
           std::includes(features_.begin(), features_.end(), needed.begin(), needed.end());
  }

  double sample_size(const StepContext& context, const Hessian& hessian, double features) const {
    const double size = features + kExtraFeatures;
    const bool rough = context.far && !hessian.is_constant();
    const double wanted = (rough ? 1 : kNearSampleFactor) * rows_per_feature_ * size;
    const double per_row = matrix_.sparse
                               ? kCostOfCopiedEntry * copied_per_row(whole_, size)
                               : Gram::cost_per_vector(features, hessian.precision(features));
    const bool all = hessian.is_constant() && exact_model_pays(whole_, wanted, per_row);
    const bool copies = matrix_.sparse || features > kMostGramFeatures;
    const double room = copies ? kMostCopiedEntries / copied_per_row(whole_, size) : kInfinity;
    return smaller(all ? kInfinity : wanted, larger(kLeastRowsPerUnknown * size, room));
  }

  // A model that later steps can use again takes in the features that are likely to join.
  void renew(WorkingFeatures& working, const StepContext& context, Hessian& hessian, Team& team) {
    const double count = sample_size(context, hessian, working.listed.size());
    const bool sampled = count < hessian.n_curved();
    if (sampled && (context.misjudged || hessian.is_uneven())) hessian.equilibrate(team);
    take_sample(hessian, count, ranks_);
    features_ = hessian.is_constant() ? widened(working, context, hessian) : working.listed;
    build_model(hessian, team);
    whole_diagonal_.resize(sampled && has_rare_feature() ? d_ + 1 : 0);
    if (!whole_diagonal_.empty()) hessian.find_diagonal(whole_diagonal_.data(), team);
  }

  // All features, once smaller Gram matrices have cost a good part of theirs.
  Features widened(WorkingFeatures& working, const StepContext& context,
                   const Hessian& hessian) const {
    const Features likely = WorkingFeatures(context, d_, kLikelyGradient, kJoiningFeatures).listed;
    const auto cost = [&](int64_t side) {
      return Gram::cost_per_vector(side, hessian.precision(side));
    };
    const double spent = spent_on_grams_ + cost(likely.size()) + row_cost(whole_);
    if (d_ > kMostGramFeatures || cost(d_) > kAllFeaturesFactor * spent) return likely;
    working.complete = true;
    return first_features(d_);
  }

  // Columns are quicker to set up than a Gram matrix, unless the last step has shown otherwise.
  void build_model(const Hessian& hessian, Team& team) {
    gram_.reset();
    columns_.reset();
    counts_.assign(features_.size(), 0);
    if (!matrix_.sparse && features_.size() <= kMostGramFeatures) {
      const Precision precision = hessian.precision(features_.size());
      gram_.emplace(matrix_, sample_, precision, ranks_, team, &features_);
      spent_on_grams_ += Gram::cost_per_vector(features_.size(), precision) + row_cost(whole_);
      return;
    }
    const Submatrix submatrix(matrix_, sample_, features_, team);
    const Matrix& few = submatrix.matrix;
    const bool sampled = n_sampled_ < hessian.n_curved();
    for (int64_t k = 0; sampled && few.sparse && k < few.n_stored; ++k)
      ++counts_[submatrix.sparse_rows().columns[k]];
    // Ranks cannot share columns.
    if (ranks_.size > 1 ||
        price_of_gram(few.n_features, few.n_stored) <
            (sweeps_ + kSweepsToSetUpColumns) * kCostOfColumnEntry * few.n_stored) {
      build_gram(submatrix, hessian, team);
    } else {
      columns_.emplace(submatrix, sample_);
    }
  }

  void build_gram(const Submatrix& submatrix, const Hessian& hessian, Team& team) {
    std::vector<WeightedRow> renumbered = sample_;
    for (size_t r = 0; r < renumbered.size(); ++r) renumbered[r].row = r;
    gram_.emplace(submatrix.matrix, renumbered, hessian.precision(features_.size()), ranks_, team);
  }

  double price_of_gram(int64_t features, int64_t stored) const {
    if (features > kMostGramFeatures) return kInfinity;
    Matrix shape{};
    shape.n_rows = sample_.size(), shape.n_features = features, shape.n_stored = stored,
    shape.sparse = true;
    return shape.n_rows * Gram::cost_per_row(shape, Precision::float32) +
           kTypicalSweeps * square(features) / kGramEntriesPerWork;
  }

  // A sample cannot judge a feature that it holds only a few times.
  bool has_rare_feature() {
    visit_rows(matrix_, [&](auto rows) {
      for (size_t k = 0; rows.kDense && k < features_.size(); ++k) {
        for (size_t r = 0; r < sample_.size() && counts_[k] < kRareFeatureCount; ++r)
          counts_[k] += rows[sample_[r].row].values[features_[k]] != 0;
      }
    });
    ranks_.add_up(counts_.data(), counts_.size());
    return std::any_of(counts_.begin(), counts_.end(),
                       [](double count) { return count < kRareFeatureCount; });
  }

  // Goes on from the direction in `out`. Returns false if it has used up `most_work`.
  template <class Model>
  bool descend(Model& model, const Features& places, const StepContext& context, Accuracy accuracy,
               double most_work, double* out, Team& team) {
    Subproblem problem(model, features_, places, context, problem_,
                       whole_diagonal_.empty() ? nullptr : whole_diagonal_.data(), out);
    Descent descent(problem, context, team);
    const bool done = descent.run(accuracy, most_work, random_);
    problem.write(out);
    double sweep = kTiny;
    for (const int32_t place : places) sweep += model.cost_of_feature(place);
    sweeps_ = descent.work / sweep;
    return done;
  }

  // Returns false once its sweeps have cost as much as a Gram matrix.
  bool solve_by_columns(const Features& working, const StepContext& context, Accuracy accuracy,
                        double* out, Team& team) {
    Features places;
    int64_t stored = 0;
    for (const int32_t j : working) {
      places.push_back(std::lower_bound(features_.begin(), features_.end(), j) - features_.begin());
      stored += columns_->count(places.back());
    }
    const double price = price_of_gram(places.size(), stored), budget = budget_;
    if (exact_) places = first_features(features_.size());
    if (descend(*columns_, places, context, accuracy, smaller(price, budget), out, team))
      return true;
    if (price > budget) budget_ *= kBudgetGrowth;
    return price > budget;
  }

  // For the working features, and those that the `direction` has moved.
  void turn_to_gram(const Features& working, const double* direction, const Hessian& hessian,
                    Team& team) {
    Features kept;
    std::copy_if(features_.begin(), features_.end(), std::back_inserter(kept), [&](int32_t j) {
      return direction[j] != 0 || std::binary_search(working.begin(), working.end(), j);
    });
    if (kept.size() > kMostGramFeatures) return;
    features_ = kept;
    columns_.reset();
    build_gram(Submatrix(matrix_, sample_, features_, team), hessian, team);
  }

  Problem problem_;  // but for its penalties
  const Matrix& matrix_;
  Matrix whole_;
  Ranks ranks_;
  int64_t d_;
  Random random_;
  double budget_;     // for the sweeps of a step
  double stage_ = 0;  // the l1 of the last one, while that is above the problem's
  // One of the two holds the sample's entries of these features.
  Features features_;
  std::optional<GramModel> gram_;
  std::optional<ColumnModel> columns_;
  std::vector<double> counts_;          // of each feature in a sample, as far as they matter
  std::vector<double> whole_diagonal_;  // empty unless the sample has a rare feature
  double factored_l2_ = 0, spent_on_grams_ = 0;
  double rows_per_feature_ = kRowsPerFeature;
  double sweeps_ = kTypicalSweeps / 2;  // of the last direction
};

}  // namespace

std::unique_ptr<Direction> coordinate_direction(const Problem& problem, uint64_t seed) {
  return std::make_unique<CoordinateDirection>(problem, seed);
}

void coordinate_direction(const double* hessian, int64_t size, const StepContext& context,
                          double* out, Team& team) {
  GramModel model(hessian, size, team);
  const Features all = first_features(size);
  Problem shape{};
  shape.matrix.n_features = size;
  std::vector<double> direction(size + 1);
  Subproblem problem(model, all, all, context, shape, nullptr, direction.data());
  Random random(0);
  Descent(problem, context, team).run({0}, kInfinity, random);
  problem.write(direction.data());
  std::copy_n(direction.data(), size, out);
}

bool sample_fits(const Problem& problem, double features) {
  // A step may take in as many features again.
  if (problem.ranks.size > 1 && 2 * features > kMostGramFeatures) return false;
  const Matrix matrix = problem.whole();
  const double rows = smaller(matrix.n_rows, kNearSampleFactor * kRowsPerFeature * features);
  const bool copies = matrix.sparse || features > kMostGramFeatures;
  return !copies || rows * copied_per_row(matrix, features) <= kMostCopiedEntries;
}

}  // namespace isample

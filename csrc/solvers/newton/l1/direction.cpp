// Chooses the features and rows of a proximal Newton step, and the model that holds them.

#include "solvers/newton/direction.h"

#include <optional>

#include "problem/loops.h"
#include "solvers/newton/l1/descent.h"

namespace isample {
namespace {

using Features = std::vector<int32_t>;

Features first_features(int64_t count) {
  Features features(count);
  std::iota(features.begin(), features.end(), 0);
  return features;
}

// The non-zero weights, and the others whose gradient is above a share of l1: the largest of them,
// if there are more than would fit in `room`.
struct WorkingFeatures {
  Features listed;
  bool complete;  // whether it holds all that would leave 0

  WorkingFeatures(const StepContext& context, int64_t d, double share, double room) {
    Features joining;
    const auto size = [&](int32_t j) { return fabs(context.negative_gradient[j]); };
    int64_t violating = 0;
    for (int64_t j = 0; j < d; ++j) {
      if (context.point[j] != 0) {
        listed.push_back(j);
      } else if (size(j) > share * context.l1) {
        joining.push_back(j);
        violating += size(j) > context.l1;
      }
    }
    const int64_t count = smaller(joining.size(), listed.size() + room);
    complete = violating <= count;
    std::nth_element(joining.begin(), joining.begin() + count, joining.end(),
                     [&](int32_t a, int32_t b) { return size(a) > size(b); });
    listed.insert(listed.end(), joining.begin(), joining.begin() + count);
    std::sort(listed.begin(), listed.end());
  }
};

double copied_per_row(const Matrix& matrix, double features) {
  return smaller(features, 1.0 * matrix.n_stored / matrix.n_rows);
}

class CoordinateDirection : public Direction {
 public:
  CoordinateDirection(const Problem& problem, uint64_t seed)
      : problem_(problem), matrix_(problem_.matrix), d_(matrix_.n_features), random_(seed, 1) {}

  void find(const StepContext& context, Hessian& hessian, double* out, Team& team) override {
    hessian.update(context.duals, team);
    if (context.misjudged) {
      rows_per_feature_ = smaller(kSampleGrowth * rows_per_feature_, kMostRowsPerFeature);
      if (exact_) hessian.distrust_float32();
    }
    const bool constant = hessian.is_constant();
    WorkingFeatures working(context, d_, constant ? 1 : kJoiningGradient, kJoiningFeatures);
    if (!(constant && !context.misjudged && holds(working.listed)))
      renew(working, context, hessian, team);
    if (gram_ && context.l2 != factored_l2_) gram_->factor.reset(features_.size());
    factored_l2_ = context.l2;
    exact_ = constant && int64_t(sample_.size()) >= hessian.n_curved();
    const double share = !working.complete && !exact_ ? kRoughShare
                         : context.closing || exact_  ? 0
                         : context.far                ? kRoughShare
                                                      : kFairShare;
    std::fill_n(out, d_ + 1, 0.0);
    solve(working.listed, context, hessian, exact_ && !working.complete ? kRoughShare : share, out,
          team);
  }

 private:
  bool holds(const Features& needed) const {
    return (gram_ || columns_) &&
           std::includes(features_.begin(), features_.end(), needed.begin(), needed.end());
  }

  double sample_size(const StepContext& context, const Hessian& hessian, double features) const {
    const double size = features + kExtraFeatures;
    const bool rough = context.far && !hessian.is_constant();
    const double wanted = (rough ? 1 : kNearSampleFactor) * rows_per_feature_ * size;
    const double per_row = matrix_.sparse
                               ? kCostOfCopiedEntry * copied_per_row(matrix_, size)
                               : Gram::cost_per_vector(features, hessian.precision(features));
    const bool all = hessian.is_constant() && exact_model_pays(matrix_, wanted, per_row);
    const bool copies = matrix_.sparse || features > kMostGramFeatures;
    const double room = copies ? kMostCopiedEntries / copied_per_row(matrix_, size) : kInfinity;
    return smaller(all ? kInfinity : wanted, larger(kLeastRowsPerUnknown * size, room));
  }

  // A model that later steps can use again takes in the features that are likely to join.
  void renew(WorkingFeatures& working, const StepContext& context, Hessian& hessian, Team& team) {
    const double count = sample_size(context, hessian, working.listed.size());
    const bool sampled = count < hessian.n_curved();
    const bool every_row = !sampled && 2 * hessian.n_curved() > matrix_.n_rows;
    const bool same_rows = every_row && int64_t(sample_.size()) == matrix_.n_rows;
    if (sampled && (context.misjudged || hessian.is_uneven())) hessian.equilibrate(team);
    sample_ = every_row ? hessian.all_rows() : hessian.sample(count);
    gram_.reset();
    whole_diagonal_.clear();
    if (matrix_.sparse && every_row)
      working = WorkingFeatures(context, d_, kJoiningGradient, kJoiningColumns);
    if (!(same_rows && holds(working.listed))) {
      columns_.reset();
      features_ = matrix_.sparse && every_row
                      ? WorkingFeatures(context, d_, kLikelyGradient, kJoiningColumns).listed
                  : hessian.is_constant() ? widened(working, context, hessian)
                                          : working.listed;
      if (!matrix_.sparse && features_.size() <= kMostGramFeatures) {
        const Precision precision = hessian.precision(features_.size());
        gram_.emplace(matrix_, sample_, precision, team, &features_);
        spent_on_grams_ += Gram::cost_per_vector(features_.size(), precision) + row_cost(matrix_);
      } else {
        copy_rows(hessian, team);
      }
    }
    if (columns_) columns_->weigh(sample_);
    if (sampled && has_rare_feature()) {
      whole_diagonal_.resize(d_ + 1);
      hessian.find_diagonal(whole_diagonal_.data(), team);
    }
  }

  // All features, once smaller Gram matrices have cost a good part of theirs.
  Features widened(WorkingFeatures& working, const StepContext& context,
                   const Hessian& hessian) const {
    const Features likely = WorkingFeatures(context, d_, kLikelyGradient, kJoiningFeatures).listed;
    const auto cost = [&](int64_t side) {
      return Gram::cost_per_vector(side, hessian.precision(side));
    };
    const double spent = spent_on_grams_ + cost(likely.size()) + row_cost(matrix_);
    if (d_ > kMostGramFeatures || cost(d_) > kAllFeaturesFactor * spent) return likely;
    working.complete = true;
    return first_features(d_);
  }

  // Columns are quicker to set up than a Gram matrix, unless the last step has shown otherwise.
  void copy_rows(const Hessian& hessian, Team& team) {
    const Submatrix submatrix(matrix_, sample_, features_, team);
    const Matrix& few = submatrix.matrix;
    counts_.assign(features_.size(), few.sparse ? 0 : few.n_rows);
    const bool sampled = few.n_rows < hessian.n_curved();
    for (int64_t k = 0; sampled && few.sparse && k < few.n_stored; ++k)
      ++counts_[submatrix.sparse_rows().columns[k]];
    if (price_of_gram(few.n_features, few.n_stored) <
        (sweeps_ + kSweepsToSetUpColumns) * kCostOfColumnEntry * few.n_stored) {
      build_gram(submatrix, hessian, team);
    } else {
      columns_.emplace(submatrix);
    }
  }

  void build_gram(const Submatrix& submatrix, const Hessian& hessian, Team& team) {
    std::vector<WeightedRow> renumbered = sample_;
    for (size_t r = 0; r < renumbered.size(); ++r) renumbered[r].row = r;
    gram_.emplace(submatrix.matrix, renumbered, hessian.precision(features_.size()), team);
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
  bool has_rare_feature() const {
    if (matrix_.sparse)
      return std::any_of(counts_.begin(), counts_.end(),
                         [](int32_t count) { return count < kRareFeatureCount; });
    return visit_rows(matrix_, [&](auto rows) {
      return std::any_of(features_.begin(), features_.end(), [&](int32_t j) {
        int count = 0;
        for (size_t r = 0; r < sample_.size() && count < kRareFeatureCount; ++r)
          count += rows[sample_[r].row].values[j] != 0;
        return count < kRareFeatureCount;
      });
    });
  }

  // The Gram matrix is bought once sweeps over the columns have used up its price.
  void solve(const Features& working, const StepContext& context, const Hessian& hessian,
             double share, double* out, Team& team) {
    const double budget = kPassesForSweeps * pass_cost(matrix_) + kLeastWorkForSweeps;
    const auto descend = [&](auto& model, const Features& places, double most_work) {
      Subproblem problem(model, features_, places, context, problem_,
                         whole_diagonal_.empty() ? nullptr : whole_diagonal_.data(), out);
      Descent descent(problem, context, team);
      const bool done = descent.run(share, most_work, random_);
      problem.write(out);
      double sweep = kTiny;
      for (const int32_t place : places) sweep += model.cost_of_feature(place);
      sweeps_ = descent.work / sweep;
      return done;
    };
    if (!gram_) {
      Features places;
      int64_t stored = 0;
      for (const int32_t j : working) {
        places.push_back(std::lower_bound(features_.begin(), features_.end(), j) -
                         features_.begin());
        stored += columns_->count(places.back());
      }
      const double price = price_of_gram(places.size(), stored);
      if (descend(*columns_, exact_ ? first_features(features_.size()) : places,
                  smaller(price, budget)) ||
          price > budget)
        return;
      Features moved;
      for (const int32_t j : features_) {
        if (out[j] != 0 || std::binary_search(working.begin(), working.end(), j))
          moved.push_back(j);
      }
      if (moved.size() > kMostGramFeatures) return;
      features_ = moved;
      columns_.reset();
      build_gram(Submatrix(matrix_, sample_, features_, team), hessian, team);
    }
    const double sweeps_of_columns = sweeps_;
    descend(*gram_, first_features(features_.size()), budget);
    sweeps_ = larger(sweeps_, sweeps_of_columns);
  }

  Problem problem_;  // but for its penalties
  const Matrix& matrix_;
  int64_t d_;
  Random random_;
  // One of the two holds the sample's entries of these features.
  Features features_;
  std::optional<GramModel> gram_;
  std::optional<ColumnModel> columns_;
  std::vector<int32_t> counts_;         // of each sparse feature in a sample
  std::vector<double> whole_diagonal_;  // empty unless the sample has a rare feature
  double factored_l2_ = 0, spent_on_grams_ = 0;
  double rows_per_feature_ = kRowsPerFeature;
  double sweeps_ = kTypicalSweeps / 2;  // of the last direction
};

}  // namespace

std::unique_ptr<Direction> coordinate_direction(const Problem& problem, uint64_t seed) {
  return std::make_unique<CoordinateDirection>(problem, seed);
}

bool sample_fits(const Matrix& matrix, double features) {
  const double rows = smaller(matrix.n_rows, kNearSampleFactor * kRowsPerFeature * features);
  const bool copies = matrix.sparse || features > kMostGramFeatures;
  return !copies || rows * copied_per_row(matrix, features) <= kMostCopiedEntries;
}

}  // namespace isample

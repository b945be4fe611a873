#include "problem/loops.h"
#include "solvers/newton/direction.h"

namespace isample {
namespace {

// Keeps the bias's pivot positive when no row has curvature.
constexpr double kBiasRidge = 1e-9;

bool is_very_sparse(const Problem& problem) {
  const Matrix &matrix = problem.matrix, whole = problem.whole();
  constexpr int64_t kRowsLookedAt = 16;
  if (matrix.sparse) return whole.n_stored < kVerySparse * whole.n_rows * whole.n_features;
  double filled = 0, seen = 0;
  visit_rows(matrix, [&](auto rows) {
    for (int64_t i = 0; i < matrix.n_rows; i += 1 + matrix.n_rows / kRowsLookedAt) {
      const auto row = rows[i];
      seen += row.size;
      filled += row.size - std::count(row.values, row.values + row.size, 0);
    }
  });
  problem.ranks.total(filled, seen);
  return filled < kVerySparse * seen;
}

// Enough rows for a sample's Hessian to be close to the whole, and more if they are cheap.
double sample_size(const Problem& problem, int64_t n_curved, Precision precision) {
  const Matrix matrix = problem.whole();
  const double passes = is_very_sparse(problem) ? kVerySparsePasses : 1;
  const double per_row = Gram::cost_per_row(matrix, precision);
  const double cheap = passes * n_curved * row_cost(matrix) / per_row;
  const double unknowns = matrix.n_features + 1;
  const double count = clip(cheap, kLeastRowsPerUnknown * unknowns, kMostRowsPerUnknown * unknowns);
  return is_quadratic(problem.loss) && exact_model_pays(matrix, count, per_row)
             ? n_curved
             : smaller(count, n_curved);
}

double price_of_factor(const Matrix& matrix, double rows, Precision precision) {
  return rows * Gram::cost_per_row(matrix, precision) + Gram::cost_of_factoring(matrix.n_features);
}

class ConjugateGradients : public Direction {
 public:
  explicit ConjugateGradients(const Problem& problem)
      : problem_(problem),
        d_(problem.matrix.n_features),
        unknowns_(d_ + problem.bias),
        diagonal_(d_ + 1) {}

  void find(const StepContext& context, Hessian& hessian, double* out, Team& team) override {
    // The sample's own direction will do, until a step shows that the sample has missed something.
    trusted_ &= !context.misjudged;
    if (context.l2 != problem_.l2) current_ = factored_ = false;
    problem_.l2 = context.l2;
    if ((context.far && !hessian.is_constant()) || !(current_ && trusted_)) {
      hessian.update(context.duals, team);
      update_preconditioner(hessian, team);
    }
    exact_ = current_ && trusted_ && hessian.is_constant() && n_sampled_ == hessian.n_curved();
    if (current_ && trusted_) return precondition(context.negative_gradient, out);
    sample_ = {};
    n_sampled_ = 0;
    solve(context.negative_gradient, hessian, out, team);
  }

 private:
  using Vector = std::vector<double>;

  double ridge(int64_t j) const { return j < d_ ? problem_.l2 : kBiasRidge; }

  // A new factor is bought once conjugate gradients have spent its price on the old one.
  void update_preconditioner(Hessian& hessian, Team& team) {
    const Matrix matrix = problem_.whole();
    const double count = sample_size(problem_, hessian.n_curved(), hessian.precision(d_));
    const double budget =
        work_since_factoring_ + (factored_ ? kPassesForNextFactor : kPassesForFirstFactor) *
                                    (pass_cost(matrix) + kCostOfCalls);
    current_ =
        d_ <= kMostGramFeatures && price_of_factor(matrix, count, hessian.precision(d_)) <= budget;
    if (!current_) {
      if (factored_) return;
      hessian.find_diagonal(diagonal_.data(), team);
      for (int64_t j = 0; j <= d_; ++j) diagonal_[j] += ridge(j);
      return;
    }
    const bool sampled = count < hessian.n_curved();
    if (sampled && (is_very_sparse(problem_) || !trusted_ || hessian.is_uneven()))
      hessian.equilibrate(team);
    take_sample(hessian, count, problem_.ranks);
    if (!factor(hessian.precision(d_), team) && hessian.precision(d_) == Precision::float32) {
      hessian.distrust_float32();
      factor(Precision::float64, team);
    }
    factored_ = true;
    work_since_factoring_ = 0;
  }

  bool factor(Precision precision, Team& team) {
    gram_.build(problem_.matrix, sample_, precision, team);
    gram_.add_up_ranks(problem_.ranks);
    for (int64_t j = 0; j <= d_; ++j) gram_.diagonal(j) += ridge(j);
    return problem_.ranks.agreed(gram_.factor(unknowns_));
  }

  void precondition(const double* in, double* out) const {
    if (factored_) {
      std::copy_n(in, unknowns_, out);
      return gram_.solve(out);
    }
    for (int64_t j = 0; j < unknowns_; ++j) out[j] = in[j] / diagonal_[j];
  }

  void solve(const double* negative_gradient, Hessian& hessian, double* out, Team& team) {
    Vector residual(negative_gradient, negative_gradient + d_ + 1), preconditioned(d_ + 1),
        product(d_ + 1);
    precondition(residual.data(), preconditioned.data());
    Vector search = preconditioned;
    std::fill_n(out, d_ + 1, 0.0);
    double size = inner(residual.data(), preconditioned.data(), unknowns_), gained = 0;
    problem_.ranks.agree(size);
    for (int iteration = 1; iteration <= kMostConjugateIterations && size > 0; ++iteration) {
      hessian.multiply(search.data(), product.data(), team);
      work_since_factoring_ += 2 * hessian.n_curved() * row_cost(problem_.whole());
      for (int64_t j = 0; j < unknowns_; ++j) product[j] += ridge(j) * search[j];
      const double length = size / inner(search.data(), product.data(), unknowns_);
      if (!problem_.ranks.agreed(length > 0 && length < kInfinity)) break;
      for (int64_t j = 0; j < unknowns_; ++j) {
        out[j] += length * search[j];
        residual[j] -= length * product[j];
      }
      gained += length * size;
      precondition(residual.data(), preconditioned.data());
      double next = inner(residual.data(), preconditioned.data(), unknowns_);
      // What the next iterations would gain, were they like this one.
      bool done = iteration * length * next <= kConjugateTolerance * gained;
      problem_.ranks.agree(next, done);
      if (done) break;
      for (int64_t j = 0; j < unknowns_; ++j)
        search[j] = preconditioned[j] + next / size * search[j];
      size = next;
    }
  }

  Problem problem_;
  int64_t d_, unknowns_;
  Vector diagonal_;
  Gram gram_;
  bool factored_ = false, current_ = false, trusted_ = true;
  double work_since_factoring_ = 0;
};

}  // namespace

std::unique_ptr<Direction> conjugate_direction(const Problem& problem) {
  return std::make_unique<ConjugateGradients>(problem);
}

double passes_per_factor(const Problem& problem) {
  const Matrix matrix = problem.whole();
  if (matrix.n_features > kMostGramFeatures) return kInfinity;
  const Precision precision =
      matrix.n_features < kFloat32FromSide ? Precision::float64 : Precision::float32;
  return price_of_factor(matrix, sample_size(problem, matrix.n_rows, precision), precision) /
         (pass_cost(matrix) + kCostOfCalls);
}

}  // namespace isample

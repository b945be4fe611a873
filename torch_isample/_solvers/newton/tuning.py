"""When Newton steps take over from SDCA, and when they give up.

Costs are in sequential passes over the matrix. The constants of a step itself are in
csrc/solvers/newton/tuning.h.
"""

# A fit by Newton steps typically takes this many passes, and this many factors of the Hessian.
PASSES_OF_NEWTON_FIT = 20
FACTORS_OF_NEWTON_FIT = 3
# Where a factor is dearer than this, the steps make do with the diagonal, at about this cost.
DEAREST_FACTOR = 200
# If fewer rows have curvature than there are features, such steps find the others one at a time.
SLOWDOWN_ON_FEW_ROWS = 10
# With a factor this cheap, SDCA's first round would already cost as much as the steps.
CHEAP_FACTOR = 3
# A dearer one pays from the start if no row can rest and there are this many rows for each
# feature, since a sample then gives a close first guess.
FAIR_FACTOR = 6
ROWS_FOR_CLOSE_GUESS = 200
# A quadratic loss needs only one, which pays up to the cost of SDCA's quickest accelerated fits.
SINGLE_FACTOR = 60
# With l1 and this few features, they are cheap however strong l2 is.
FEW_FEATURES = 128
# With this many rows for each feature, they start from the solution on a sample.
ROWS_FOR_FIRST_GUESS = 60

# The steps keep several more vectors of features. There is room for them up to this many
# features, or with this many rows for each.
ROOMY_FEATURES = 1_000_000
ROOMY_ROWS_PER_FEATURE = 4

# They have stalled after this many steps that lowered neither the objective nor the gap, which
# happens at the limit of float64, or after far more steps than a healthy fit takes.
MOST_SETBACKS = 3
MOST_STEPS = 200
# Steps with an exact factor have stalled once they fail to divide the gap by this.
LEAST_FALL = 10

# Cross-entropy. Work is in the units of the core's row_cost.

# The Hessian of this many unknowns takes 512 MiB.
MOST_SOFTMAX_UNKNOWNS = 8192
# A fit takes about this many steps, each with this many epochs' worth of passes beside its Hessian.
SOFTMAX_STEPS = 10
EPOCHS_PER_STEP = 4
# A row typically has curvature for this share of the pairs of classes. It has none for a pair below
# the second share of a class's mean curvature.
CURVED_SHARE_OF_PAIRS = 0.3
NEGLIGIBLE_PAIR = 1e-7
# Measured: the calls for a pair and for an epoch of SDCA, and the pace of LAPACK's factor.
WORK_PER_PAIR = 3e4
WORK_PER_EPOCH = 2e5
CHOLESKY_TERMS_PER_WORK = 100
# A step this small is mostly calls, as an epoch is, so a fit takes such steps from the start.
TINY_STEP = 4e5
# Whatever they cost, the steps take over once SDCA has used this share of max_epochs.
LATEST_SHARE = 0.5
# This share of the diagonal is added to it, which outweighs the rounding of the largest Hessian.
DAMPING = 1e-11
# A step must gain this share of what it promised, less the second share of the objective. It is
# halved at most this often, which takes it from the largest score to the least that matters.
SUFFICIENT_GAIN = 0.1
ROUNDING = 1e-13
MOST_HALVINGS = 60

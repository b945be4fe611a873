"""When Newton steps take over from SDCA, and when they give up.

Costs are in sequential passes over the matrix. The constants of a step itself are in
csrc/solvers/newton/tuning.h.
"""

# A fit by Newton steps typically takes this many passes, and this many factors of the Hessian.
PASSES_OF_NEWTON_FIT = 20
FACTORS_OF_NEWTON_FIT = 3
# Where a factor is dearer than this, the steps make do with the diagonal, at about this cost.
DEAREST_FACTOR = 200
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

"""The tuning constants of interior-point steps. Work is in the units of the core's row_cost."""

# A fit takes about this many steps, whatever its conditioning. Each reads the rows this often.
TYPICAL_STEPS = 20
PASSES_PER_STEP = 6
# Measured: a step's arithmetic on vectors, for each row, and its calls.
WORK_PER_ROW = 150
WORK_PER_STEP = 3e5
# Whatever they cost, they take over once SDCA has used this share of max_epochs, if the rest is
# enough for them.
LATEST_SHARE = 0.5
# They have stalled after this many steps in all, or this many without a smaller gap once the
# barrier is within tol.
MOST_STEPS = 100
MOST_SETBACKS = 15

# A step goes this share of the way to the nearest bound.
STEP_SHARE = 0.995
# The barrier stops falling freely at this share of tol, where the equations are still well enough
# conditioned to make the duals feasible. From there it falls by the second factor in each step.
BARRIER_FLOOR = 0.03
SLOW_FALL = 3

"""Makes cross-entropy's duals sum to 0 in each class, as a free bias requires.

The rows of class y give class k some probability: a flow from y to k. The duals sum to 0 if each
class takes in as much as it gives. Multiplying every flow by e^(shift_k - shift_y) brings that
about, and costs the dual only as much as such a shift of the bias would cost the objective.
"""

import numpy as np

# What may be left, as a share of all flows. Their sums have about this error.
IMBALANCE = 1e-14
# Newton's method takes a few steps from a near balance, and one for each factor of e before that.
MOST_STEPS = 100
# Classes further than this factor from their balance are first moved each by itself.
FAR = 3.0


def balancing_factors(flows: np.ndarray) -> np.ndarray | None:
    """e^shift for each class, which minimises the total flow. None if that was not found."""
    flows = flows.copy()
    np.fill_diagonal(flows, 0)
    factors = np.ones(len(flows))
    for _ in range(MOST_STEPS):
        given, taken = flows.sum(1), flows.sum(0)
        total = given.sum()
        if not np.isfinite(total):
            break
        if abs(given - taken).max() <= IMBALANCE * total:
            return factors
        negligible = IMBALANCE * total / len(flows) / 10
        logs = np.log((given + negligible) / (taken + negligible))
        if abs(logs).max() > np.log(FAR):
            step = logs / 4
        else:
            hessian = np.diag((given + taken) * (1 + IMBALANCE) + negligible) - flows - flows.T
            step = np.linalg.solve(hessian, given - taken)
            step -= np.median(step)
            step /= max(1, abs(step).max())
        change = np.exp(step)
        factors *= change
        flows *= change
        flows /= change[:, None]
    return None

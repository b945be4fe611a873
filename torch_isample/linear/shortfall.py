"""The warning of a fit that has stopped short."""

from torch_isample._problem.problem import Objective
from torch_isample._solvers.interface import Plan, Solution, StopReason
from torch_isample._solvers.sgd.epochs import SgdPlan

CAUSES_AND_REMEDIES = {
    StopReason.MAX_EPOCHS: ("it reached max_epochs={}", "raise max_epochs, tol or the penalty"),
    StopReason.FLOAT32: (
        "float32 cannot hold weights that close",
        "pass X as float64, or raise tol",
    ),
    StopReason.HUGE_BIAS: (
        "the bias has to cancel offsets so large that float64 cannot hold it closely enough",
        "subtract the features' means, or raise tol",
    ),
    StopReason.FLOAT64: (
        "float64 cannot prove a smaller gap for features this large beside the penalty",
        "raise tol or the penalty",
    ),
    StopReason.OFFSETS: (
        "it reached max_epochs={} on features with large offsets, and has no bias to take them up",
        "fit a bias, or raise max_epochs",
    ),
    StopReason.RAW_FEATURES: (
        "it reached max_epochs={}, slowed by the features' offsets or unequal scales",
        "use sampling='adaptive', which is indifferent to them",
    ),
}


def describe_shortfall(worst: Solution, plan: Plan) -> str:
    cause, remedy = CAUSES_AND_REMEDIES[worst.stop_reason]
    if worst.stop_reason is StopReason.MAX_EPOCHS and not plan.adaptive:
        remedy = "use sampling='adaptive', or " + remedy
    return (
        f"SDCA stopped at a gap of {worst.gap:.3g}, above tol={plan.tol:g}, "
        f"as {cause.format(plan.max_epochs)}; {remedy}"
    )


def describe_sgd_shortfall(gap: float, plan: SgdPlan, objective: Objective) -> str:
    cause = (
        f"it reached max_epochs={plan.max_epochs}; use SDCA, which is far quicker to a small gap "
        "and indifferent to the features' scales, or raise max_epochs or tol"
    )
    if objective.l2 == objective.l1 == 0:
        cause = "without a penalty there is no certificate; set l2 or l1, or leave tol at 0"
    return f"LinearSGD stopped at a gap of {gap:.3g}, above tol={plan.tol:g}, as {cause}"

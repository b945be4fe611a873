"""Newton steps for cross-entropy, with the whole Hessian. They finish small, ill-conditioned fits.

The Hessian is a sum over the pairs of classes k < l. Each adds the Gram matrix of the rows,
weighted by p_k p_l, to its two diagonal blocks, and takes it from the two between them.
"""

import itertools
import math

import numpy as np

from torch_isample import _core
from torch_isample._problem.certificate import Certificate, Certifier
from torch_isample._problem.constant import best_constant
from torch_isample._problem.joint import SoftmaxProblem
from torch_isample._problem.problem import Problem
from torch_isample._runtime import cpu
from torch_isample._solvers.interface import Check, Method
from torch_isample._solvers.newton import tuning
from torch_isample._solvers.pace import COST_OF_EPOCH, Pace
from torch_isample._solvers.progress import Progress


class SoftmaxChoice:
    """Whether they would be cheaper than more of SDCA. A fit tries them once."""

    def __init__(self, problem: Problem, pace: Pace, *, allowed: bool) -> None:
        rows, self._pace, self._cost = problem.rows, pace, math.inf
        self._is_tiny = False
        unknowns, pairs = (rows.d + 1) * problem.outputs, math.comb(problem.outputs, 2)
        if allowed and rows.backend is cpu and unknowns <= tuning.MOST_SOFTMAX_UNKNOWNS:
            grams = pairs * (
                tuning.CURVED_SHARE_OF_PAIRS * _core.cost_of_gram(rows.view) + tuning.WORK_PER_PAIR
            )
            step = grams + unknowns**3 / tuning.CHOLESKY_TERMS_PER_WORK
            epoch = 2 * _core.cost_of_joint_pass(rows.view, problem.outputs) + tuning.WORK_PER_EPOCH
            cost = tuning.SOFTMAX_STEPS * COST_OF_EPOCH * (step / epoch + tuning.EPOCHS_PER_STEP)
            works = problem.cluster.gather((cost, step + epoch))
            self._cost, work = map(max, zip(*works, strict=True))
            self._is_tiny = work < tuning.TINY_STEP

    def is_cheaper(self, progress: Progress) -> bool:
        if math.isinf(self._cost):
            return False
        if not self._pace.is_known:
            return self._is_tiny
        late = progress.share_used >= tuning.LATEST_SHARE
        return late or self._pace.needs_more_than(self._cost, progress.tol)

    def learn(self, check: Check) -> None:
        if check.method == "newton":
            self._cost = math.inf


class SoftmaxSteps(Method):
    def __init__(self, certifier: Certifier, point: np.ndarray, duals: np.ndarray) -> None:
        """They change all three in place. The duals follow from the point."""
        assert isinstance(certifier.problem, SoftmaxProblem)
        self._certifier, self._point, self._duals = certifier, point, duals
        self._problem = problem = certifier.problem
        self._gram, self._shares = _core.Gram(problem.rows.view), problem.shares()
        if self._objective(constant := best_constant(problem)) < self._objective(point):
            point[:] = constant
        self._last = certifier.certify(point, duals, derive_duals=True)
        self._steps = self._setbacks = 0

    def advance(self, tol: float, epochs_left: float) -> Check:
        problem, point = self._problem, self._point
        pull = self._certifier.correlate(self._duals)
        pull[:-1] -= problem.objective.l2 * point[:-1]
        direction = self._direction(pull, tol)
        problem.cluster.share_first(direction)
        length = self._search(direction, pull)
        point += length * direction
        found = self._certifier.certify(point, self._duals, derive_duals=True)
        self._learn(found)
        # Only a full step lands on the zeros that its direction aims for.
        provisional = problem.objective.l1 > 0 and length != 1 and not self.has_stalled
        steps = tuning.EPOCHS_PER_STEP * problem.examples.count
        return Check(point, self._duals, found, "newton", steps, provisional=provisional)

    def _hessian(self) -> np.ndarray:
        """Indexed twice by feature and class."""
        problem, side = self._problem, self._problem.rows.d + 1
        p = -self._duals
        p[problem.own_entries] += 1
        p = np.ascontiguousarray(p.clip(min=0).T)
        curvature = problem.mean((p * (1 - p)).sum(0))
        negligible = tuning.NEGLIGIBLE_PAIR * curvature / problem.outputs
        hessian, gram = np.zeros((side, problem.outputs) * 2), np.empty((side, side))
        for one, other in itertools.combinations(range(problem.outputs), 2):
            products = p[one] * p[other]
            weights = np.where(products > negligible, products * self._shares, 0)
            self._gram.add_up_features(weights, gram, problem.threads)
            hessian[:, one, :, one] += gram
            hessian[:, other, :, other] += gram
            hessian[:, one, :, other] = hessian[:, other, :, one] = -gram
        problem.cluster.add_up(hessian)
        return hessian

    def _direction(self, pull: np.ndarray, tol: float) -> np.ndarray:
        from scipy.linalg import cho_factor, cho_solve

        problem, (_, l2, l1, bias) = self._problem, self._problem.objective
        hessian, gradient = self._hessian().reshape(pull.size, -1), pull.ravel()
        weights = self._point[:-1].size
        # No loss changes if all classes move alike, and a class may have no curvature left.
        diagonal = hessian.ravel()[:: pull.size + 1]
        diagonal *= 1 + tuning.DAMPING
        diagonal += tuning.DAMPING * gradient**2 / self._last.primal + math.ulp(0) ** 0.5
        diagonal[:weights] += l2
        direction: np.ndarray = np.zeros(pull.size)
        if l1 == 0:
            size = pull.size if bias else weights
            # The transpose is the same matrix, in the order that LAPACK factors in place.
            factor = cho_factor(hessian[:size, :size].T, overwrite_a=True, check_finite=False)
            direction[:size] = cho_solve(factor, gradient[:size], check_finite=False)
        else:
            direction = self._direction_with_l1(hessian, gradient, tol)
        direction = direction.reshape(pull.shape)
        direction[-1] -= direction[-1][problem.class_shares > 0].mean()
        return direction

    def _direction_with_l1(self, hessian: np.ndarray, pull: np.ndarray, tol: float) -> np.ndarray:
        """Coordinate descent on the weights, with the bias at its best for them."""
        problem, weights = self._problem, self._point[:-1].size
        across = hessian[weights:, :weights]
        of_bias = np.linalg.solve(hessian[weights:, weights:], np.c_[across, pull[weights:]])
        of_bias *= problem.objective.bias
        moves = np.empty(weights)
        _core.solve_l1_model(
            problem.rows.view,
            hessian[:weights, :weights] - across.T @ of_bias[:, :-1],
            np.append(pull[:weights] - across.T @ of_bias[:, -1], 0),
            np.append(self._point[:-1], 0),
            problem.objective.l1,
            self._last.primal,
            tol,
            moves,
        )
        return np.append(moves, of_bias[:, -1] - of_bias[:, :-1] @ moves)

    def _search(self, direction: np.ndarray, pull: np.ndarray) -> float:
        """Armijo's rule, with room for the objective's rounding."""
        point, l1 = self._point, self._problem.objective.l1
        growth = abs(point[:-1] + direction[:-1]).sum() - abs(point[:-1]).sum()
        [promised] = self._problem.cluster.agreed((pull * direction).sum() - l1 * growth)
        highest = self._last.primal * (1 + tuning.ROUNDING)
        for halvings in range(tuning.MOST_HALVINGS):
            length = 0.5**halvings
            gain = tuning.SUFFICIENT_GAIN * length * max(promised, 0)
            if self._objective(point + length * direction) <= highest - gain:
                return length
        return 0.0

    def _objective(self, point: np.ndarray) -> float:
        problem, scores, loss = self._problem, self._certifier.scores, np.empty(1)
        _, l2, l1, _ = problem.objective
        _core.score_outputs(problem.rows.view, point, scores, problem.threads)
        _core.mean_losses(problem.view, scores, loss, problem.threads)
        [penalty] = problem.cluster.agreed(
            l2 / 2 * (point[:-1] ** 2).sum() + l1 * abs(point[:-1]).sum()
        )
        return problem.cluster.total(loss[0])[0] + penalty

    def _learn(self, found: Certificate) -> None:
        last, self._last = self._last, found
        self._steps += 1
        self._setbacks += not (found.primal < last.primal or found.absolute_gap < last.absolute_gap)
        self.has_stalled = (
            self._setbacks >= tuning.MOST_SETBACKS or self._steps >= tuning.MOST_STEPS
        )

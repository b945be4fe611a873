"""Dual variables between two bounds, and the barrier that keeps them there.

Each stands for a term `share · max_t [t (target - z) - gamma t² / 2]` of the objective, where z is
linear in the point. Its multipliers take up the slope `target - z - gamma t` at either bound.
"""

from typing import NamedTuple

import numpy as np


class Move(NamedTuple):
    """Both have a row for the lower bounds and one for the upper."""

    slacks: np.ndarray
    multipliers: np.ndarray


# How each slack changes with t.
SIDES = np.array([[1.0], [-1.0]])


class Boxes:
    def __init__(
        self, bounds: np.ndarray, targets: np.ndarray, gammas: np.ndarray, shares: np.ndarray
    ) -> None:
        self._bounds, self._targets, self._gammas, self.shares = bounds, targets, gammas, shares
        self.slacks = np.tile((bounds[1] - bounds[0]) / 2, (2, 1))
        self._multipliers = np.zeros_like(self.slacks)
        # Each term's part in the barrier. Any positive parts lead to the optimum.
        self._parts = np.ones(len(shares))

    def start(self, z: np.ndarray, parts: np.ndarray, objective: float) -> None:
        """In the middle of each box, with a barrier as large as the objective."""
        self._parts = parts / self.shares / (2 * parts.sum())
        self._multipliers = (-SIDES * self._slopes(z)).clip(
            min=0
        ) + objective * self._parts / self.slacks

    @property
    def duals(self) -> np.ndarray:
        (low, high), (above, below) = self._bounds, self.slacks
        return np.where(above < below, low + above, high - below)

    def barrier(self, move: Move | None = None, length: float = 0) -> float:
        """The gap that the barrier leaves, here or after a move."""
        slacks, multipliers = self.slacks, self._multipliers
        if move is not None:
            slacks, multipliers = (
                slacks + length * move.slacks,
                multipliers + length * move.multipliers,
            )
        return float((slacks * multipliers * self.shares).sum())

    def curvatures(self) -> np.ndarray:
        """How far each dual falls for a unit rise of its z."""
        result: np.ndarray = 1 / (self._gammas + (self._multipliers / self.slacks).sum(0))
        return result

    def aims(self, barrier: float = 0, predictor: Move | None = None) -> np.ndarray:
        """The multipliers that would give this barrier, with Mehrotra's correction."""
        products = barrier * self._parts
        if predictor is not None:
            products = products - predictor.slacks * predictor.multipliers
        result: np.ndarray = products / self.slacks
        return result

    def pulls(self, z: np.ndarray, aims: np.ndarray) -> np.ndarray:
        result: np.ndarray = self._slopes(z) + aims[0] - aims[1]
        return result

    def move_of(self, change: np.ndarray, aims: np.ndarray) -> Move:
        slacks = SIDES * change
        return Move(slacks, aims - self._multipliers * (1 + slacks / self.slacks))

    def longest(self, move: Move) -> float:
        """The length at which a slack or a multiplier reaches 0."""
        falls = (move.slacks / self.slacks).min(), (move.multipliers / self._multipliers).min()
        return float(-1 / min(*falls, -1e-9))

    def take(self, move: Move, length: float) -> None:
        self.slacks += length * move.slacks
        self._multipliers += length * move.multipliers

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        result: np.ndarray = self._targets - z - self._gammas * self.duals
        return result

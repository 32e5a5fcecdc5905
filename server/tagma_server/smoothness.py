"""Learning L from the agents, for methods whose step is at most 1/(2L)."""

import math
from dataclasses import dataclass

import numpy as np

from tagma_core.arrays import Array
from tagma_core.queries import Query


@dataclass(frozen=True)
class Smoothness:
    """L, and the iteration before which it is next measured: 0, 4, 16, …, or never if `due` is infinite."""

    value: float = 0.0
    due: float = 0.0

    def revised(self, estimates: Array, ignored: int, iteration: int) -> "Smoothness":
        """Take the largest estimate after `ignored` of them, so that so many liars cannot raise it."""
        # The curvature here says little about the curvature a long step away, so L falls by stages.
        value = max(float(np.sort(estimates)[-1 - ignored]), self.value / 4)
        return Smoothness(value, 4.0 * max(iteration, 1))

    @property
    def longest_step(self) -> float:
        return 0.5 / self.value if self.value > 0 else math.inf


def smoothness_at(point: Array, travelled: float) -> Query:
    """Ask each agent for L near a point, after the iterates have come so far from the start."""
    # Across a kink, a secant's slope grows without bound as it shortens.
    return Query("smoothness", 1, {"point": point}, {"reach": travelled / 20})

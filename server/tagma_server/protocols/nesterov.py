"""Nesterov's accelerated gradient on a robust gradient."""

from dataclasses import dataclass

from tagma_core.arrays import Array
from tagma_server.learning.method import GradientMethod
from tagma_server.learning.scaled import with_scaling


@dataclass(frozen=True)
class Iterate:
    point: Array
    lookahead: Array
    since_restart: int = 0


class Nesterov(GradientMethod[Iterate]):
    """x⁺ = y − g/L and y⁺ = x⁺ + β(x⁺ − x), with β = (1 − √(μ/L))/(1 + √(μ/L)), or k/(k + 3) for μ = 0.

    Unless the job states μ, the momentum is dropped whenever it points uphill (O'Donoghue and Candès, 2015).
    """

    def first(self, point: Array) -> Iterate:
        return Iterate(point, point)

    def probe(self, iterate: Iterate) -> Array:
        return iterate.lookahead

    def advance(self, iterate: Iterate, gradient: Array, smoothness: float) -> Iterate:
        point = self.domain.project(iterate.lookahead - gradient / smoothness)
        velocity, k = point - iterate.point, iterate.since_restart
        if self.restarts and (iterate.lookahead - point) @ velocity > 0:
            return Iterate(point, point)
        root = min(self.strong_convexity / smoothness, 1.0) ** 0.5
        momentum = (1 - root) / (1 + root) if root else k / (k + 3)
        return Iterate(point, point + momentum * velocity, k + 1)

    def output(self, iterate: Iterate) -> Array:
        return iterate.point


build = with_scaling(Nesterov)

"""Robust gradient descent."""

from tagma_core.arrays import Array
from tagma_server.learning.method import GradientMethod
from tagma_server.learning.scaled import with_scaling


class GradientDescent(GradientMethod[Array]):
    """x ← x − g/L, projected on the domain, where g is the aggregate of the gradients at x."""

    def first(self, point: Array) -> Array:
        return point

    def probe(self, iterate: Array) -> Array:
        return iterate

    def advance(self, iterate: Array, gradient: Array, smoothness: float) -> Array:
        return self.domain.project(iterate - gradient / smoothness)

    def output(self, iterate: Array) -> Array:
        return iterate


build = with_scaling(GradientDescent)

"""The fast gradient method for inexact oracles (Devolder, Glineur and Nesterov, 2013)."""

from dataclasses import dataclass

from tagma_core.arrays import Array
from tagma_server.learning.method import GradientMethod
from tagma_server.learning.scaled import with_scaling


@dataclass(frozen=True)
class Iterate:
    x: Array
    y: Array
    z: Array
    s: float = 1.0
    tau: float = 1.0


class FastGradient(GradientMethod[Iterate]):
    """Gradients are asked at x, y is the output, and z minimises the running model of the loss.

    The robust gradient is an inexact oracle with constants 2L and μ/2. The sum of weights A grows
    geometrically, so it is kept as s = 1/A, which cannot overflow.
    """

    def first(self, point: Array) -> Iterate:
        return Iterate(point, point, point)

    def probe(self, iterate: Iterate) -> Array:
        return iterate.x

    def advance(self, iterate: Iterate, gradient: Array, smoothness: float) -> Iterate:
        x, z, s, tau = iterate.x, iterate.z, iterate.s, iterate.tau
        upper, lower = 2 * smoothness, min(self.strong_convexity, smoothness) / 2
        y = x - gradient / upper
        if self.restarts and gradient @ (y - iterate.y) > 0:
            return self.first(y)
        z = z + tau * (lower * (x - z) - gradient) / (upper * s + lower)
        a = s + lower / upper
        tau = 2 * a / (a + (a * a + 4 * a) ** 0.5)
        return Iterate((1 - tau) * y + tau * z, y, z, (1 - tau) * s, tau)

    def output(self, iterate: Iterate) -> Array:
        return iterate.y


build = with_scaling(FastGradient)

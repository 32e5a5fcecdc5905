"""How prices move, given how far each load is from its limit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from tagma_core.allocation.system import System
from tagma_core.arrays import Array

# ρ is balanced at each of so many prices, by at most this factor, and ever more rarely after that.
_EAGER, _FACTOR = 50, 5.0


@dataclass(frozen=True)
class Prices:
    """The `multipliers` λ of the limits, the `shadow` price Aᵀλ, and the `price` p and `penalty` ρ sent out.

    `primal` and `dual` sum the squared relative residuals since ρ was `balanced`, at that `count` of prices.
    """

    multipliers: Array
    shadow: Array
    price: Array
    penalty: float
    count: int = 0
    balanced: int = 0
    primal: float = 0.0
    dual: float = 0.0


@dataclass(frozen=True)
class Pricing(ABC):
    """`penalty` is the first ρ, or None to ask the agents. `regularization` is υ in the system's units."""

    # The kind of query that agents answer, and whether a price may move before its replies are all in.
    kind: ClassVar[str]
    slides: ClassVar[bool]

    system: System
    penalty: float | None
    regularization: float

    @property
    def leak(self) -> float:
        """How far regularisation lets a load exceed its limit, for each unit of λ."""
        return len(self.system.lower) * self.regularization / self.system.unit

    def start(self, penalty: float) -> Prices:
        price = np.zeros(self.system.lower.shape[1])
        return Prices(np.zeros(self.system.limits.size), price, price, penalty)

    @abstractmethod
    def multipliers(self, prices: Prices, excess: Array, slopes: Array) -> Array:
        """λ⁺, when the loads are `excess` above their limits, whose gradients are the rows of `slopes`."""

    @abstractmethod
    def next(self, prices: Prices, multipliers: Array, shadow: Array, size: float, dual: float) -> Prices:
        """What to send. `size` is that of a typical allocation, and `dual` the relative dual residual."""


class Proximal(Pricing):
    """θᵢ ← argmin fᵢ(θ) + pᵀθ + (ρ/2)‖θ − θᵢ‖² at the agents, and here

        λ⁺ = argmax over μ ≥ 0 of rᵀ(μ − λ) − (μ − λ)ᵀG(μ − λ)/(2ρ),    p = Aᵀ(2λ⁺ − λ).

    G = A·D·Aᵀ, where D counts the agents who can move in each coordinate.
    """

    kind = "response"
    slides = False

    @abstractmethod
    def maximiser(self, metric: Array, pull: Array) -> Array:
        """The μ that maximises pullᵀμ − μᵀ·metric·μ/2 over the multipliers' signs."""

    def metric(self, gram: Array) -> Array:
        """What stands for G, whose diagonal is 1 or 0."""
        return gram

    def multipliers(self, prices: Prices, excess: Array, slopes: Array) -> Array:
        metric, lengths = self._scaled(slopes) if self.system.curves else self._fixed
        pull = metric @ (lengths * prices.multipliers) + prices.penalty * excess / lengths
        if self.leak:
            metric = metric + np.diag(prices.penalty * self.leak / lengths**2)
        return self.maximiser(metric, pull) / lengths

    @cached_property
    def _movers(self) -> Array:
        return np.asarray((self.system.widths > 0).sum(axis=0), np.float64)

    @cached_property
    def _fixed(self) -> tuple[Array, Array]:
        return self._scaled(self.system.a)

    def _scaled(self, slopes: Array) -> tuple[Array, Array]:
        """The metric for rows of length 1, which makes each limit's own unit immaterial, and their lengths."""
        rows = slopes * np.sqrt(self._movers)
        lengths = np.linalg.norm(rows, axis=1)
        lengths = np.where(lengths > 0, lengths, 1.0)
        rows = rows / lengths[:, None]
        # G is singular when rows oppose each other, and has a zero for a row that nobody can move.
        return self.metric(rows @ rows.T) + np.diag(np.where(rows.any(axis=1), 1e-6, 1.0)), lengths

    def next(self, prices: Prices, multipliers: Array, shadow: Array, size: float, dual: float) -> Prices:
        change, count, penalty = shadow - prices.shadow, prices.count + 1, prices.penalty
        primal = float(np.sqrt(change**2 @ self._movers / max(self._movers.sum(), 1))) / (penalty * size)
        if np.isnan(dual):
            primal = dual = 0.0
        sums = {"primal": prices.primal + primal**2, "dual": prices.dual + dual**2}
        if count <= _EAGER or count - prices.balanced >= count // 5:
            ratio = ((sums["primal"] + 1e-30) / (sums["dual"] + 1e-30)) ** 0.25
            penalty = float(np.clip(penalty * np.clip(ratio, 1 / _FACTOR, _FACTOR), 1e-100, 1e100))
            prices, sums = replace(prices, balanced=count), {"primal": 0.0, "dual": 0.0}
        price = shadow + change * (penalty / prices.penalty)
        return Prices(
            multipliers, shadow, price, penalty, count, prices.balanced, sums["primal"], sums["dual"]
        )

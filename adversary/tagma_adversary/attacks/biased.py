"""Attacks that push the same way every round, so that a small lie adds up."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from pydantic import Field

from tagma_adversary.attack import Attack, Scene
from tagma_core.arrays import Array
from tagma_core.job.mirror import MirrorJob
from tagma_core.norms import dual_exponent, norms, pairwise, tightest_ball


class Shift(Attack):
    """Adds the same number to every coordinate of the true reply."""

    offset: float = Field(1000, description="What is added.")

    def forge(self, scene: Scene) -> Array:
        return scene.own + self.offset


class AgainstTheFilter(Attack):
    """Lowers the last coordinate of the gradient, which draws the solution that way."""

    omniscient: ClassVar[bool] = True
    families: ClassVar[tuple[str, ...]] = ("mirror",)

    def lie(self, scene: Scene, median: Array, noise: float, radius: float, q: float) -> Array:
        """Given the honest reports' median and majority radius, and V or what stands for it."""
        raise NotImplementedError

    def forge(self, scene: Scene) -> Array:
        job = scene.job
        assert isinstance(job, MirrorJob)
        if scene.call.query.kind != "gradient":
            return scene.own
        q, stated = dual_exponent(job.exponent), job.protocol.noise_bound
        holding = min(_majority(scene), len(scene.honest))
        median, radius = tightest_ball(pairwise(scene.honest, q), holding)
        return self.lie(scene, scene.honest[median], radius if stated is None else stated, radius, q)


class InsideFilter(AgainstTheFilter):
    """Sends the honest median with a constant bias, just too small for mirror descent's one-round test."""

    bias: float = Field(3.99, description="The bias in units of the noise bound. The test allows up to 4.")

    def lie(self, scene: Scene, median: Array, noise: float, radius: float, q: float) -> Array:
        return _lowered(median, self.bias * noise)


class SeekMedian(AgainstTheFilter):
    """Sends the most biased report that still has a majority close enough for it to pass as their median."""

    def lie(self, scene: Scene, median: Array, noise: float, radius: float, q: float) -> Array:
        assert isinstance(scene.job, MirrorJob)
        # The paper accepts any report with a majority within 2V. Without V, the liars must be the tightest.
        allowed = 0.99 * (radius if scene.job.protocol.noise_bound is None else 2 * noise)
        mean, allies = scene.honest.mean(axis=0), max(_majority(scene) - len(scene.victims), 1)
        gaps = mean - scene.honest
        others = norms(_lowered(gaps, gaps[:, -1]), q) / (allowed or 1.0)
        # How far the last coordinate can fall before each honest report is out of reach.
        room = np.where(others < 1, allowed * (1 - np.minimum(others, 1) ** q) ** (1 / q) + gaps[:, -1], 0)
        return _lowered(mean, np.sort(room)[-allies])


def _majority(scene: Scene) -> int:
    return (len(scene.honest) + len(scene.victims)) // 2 + 1


def _lowered(vectors: Array, amount: float | Array) -> Array:
    lowered = vectors.copy()
    lowered[..., -1] -= amount
    return lowered


ATTACKS: Mapping[str, type[Attack]] = {
    "shift": Shift,
    "inside_filter": InsideFilter,
    "seek_median": SeekMedian,
}

"""An agent in a mirror-descent job."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tagma_agent.instances import required
from tagma_agent.responder import Responder
from tagma_agent.secants import GradientsWithin
from tagma_core.arrays import Array, NamedArrays
from tagma_core.data.npz import read_npz
from tagma_core.objectives import Objective
from tagma_core.products import product_of
from tagma_core.queries import Briefing


@dataclass(frozen=True)
class StreamingLeastSquares:
    """½(aᵀw − y)² on a fresh row each round: a holds random signs, and y is aᵀ·target plus uniform noise."""

    target: Array
    noise: float

    def gradient(self, point: Array, rng: np.random.Generator) -> Array:
        row = np.copysign(1.0, rng.random(point.size) - 0.5)
        return row * (float(row @ (point - self.target)) - rng.uniform(-self.noise, self.noise))


def read(path: Path, briefing: Briefing, name: str) -> NamedArrays:
    return read_npz(path)


def objective(private: NamedArrays, briefing: Briefing, name: str) -> StreamingLeastSquares:
    shape = tuple(product_of(briefing.settings["sets"]).sizes)
    return StreamingLeastSquares(required(private, "target", shape, name), briefing.settings["noise"])


def responder(objective: Objective, briefing: Briefing, name: str) -> Responder:
    return GradientsWithin(objective, product_of(briefing.settings["sets"]), briefing.settings["p"])

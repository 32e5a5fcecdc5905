"""An agent in a min-max job."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tagma_agent.instances import required
from tagma_agent.responder import Dice, Memory, Responder, unanswerable
from tagma_core.arrays import Array, NamedArrays
from tagma_core.data.npz import read_npz
from tagma_core.norms import norm
from tagma_core.objectives import Objective
from tagma_core.queries import Briefing, Query


@dataclass(frozen=True)
class Journey:
    """The cost of a meeting place: its distance from home."""

    home: Array

    def value(self, point: Array) -> float:
        return norm(point - self.home)


@dataclass(frozen=True)
class Values(Responder):
    """Reports the cost at each point of a batch."""

    objective: Objective

    def __post_init__(self) -> None:
        self.objective.require("value(x)")

    def respond(self, query: Query, memory: Memory, dice: Dice) -> tuple[Array, Memory]:
        if query.kind != "values":
            raise unanswerable(query)
        return np.array([self.objective.value(point) for point in query.arrays["points"]]), memory


def read(path: Path, briefing: Briefing, name: str) -> NamedArrays:
    return read_npz(path)


def objective(private: NamedArrays, briefing: Briefing, name: str) -> Journey:
    return Journey(required(private, "home", (briefing.settings["dimension"],), name))


def responder(objective: Objective, briefing: Briefing, name: str) -> Responder:
    return Values(objective)

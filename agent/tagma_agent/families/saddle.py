"""An agent in a saddle-point job."""

from pathlib import Path

from tagma_agent.instances import required
from tagma_agent.responder import Responder
from tagma_agent.secants import GradientsWithin
from tagma_core.arrays import NamedArrays
from tagma_core.data.npz import read_npz
from tagma_core.games import Game
from tagma_core.objectives import Objective
from tagma_core.products import product_of
from tagma_core.queries import Briefing


def read(path: Path, briefing: Briefing, name: str) -> NamedArrays:
    return read_npz(path)


def objective(private: NamedArrays, briefing: Briefing, name: str) -> Game:
    settings = briefing.settings
    rows, columns = product_of(settings["sets"]).sizes
    return Game(
        required(private, "matrix", (rows, columns), name),
        required(private, "b", (rows,), name),
        required(private, "c", (columns,), name),
        settings["strong_convexity"],
        settings["variance"],
    )


def responder(objective: Objective, briefing: Briefing, name: str) -> Responder:
    return GradientsWithin(objective, product_of(briefing.settings["sets"]))

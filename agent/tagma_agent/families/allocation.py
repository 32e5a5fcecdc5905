"""An agent in an allocation job."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tagma_agent.allocation.bidder import Bidder
from tagma_agent.allocation.costs import Cost, OwnCost
from tagma_agent.allocation.plant import plant
from tagma_agent.allocation.vehicle import Vehicle
from tagma_agent.responder import Responder
from tagma_core.arrays import NamedArrays
from tagma_core.data.npz import read_npz
from tagma_core.errors import UsageError
from tagma_core.objectives import Objective
from tagma_core.queries import Briefing
from tagma_core.sets import Box


def read(path: Path, briefing: Briefing, name: str) -> NamedArrays:
    """What `tagma split` wrote, or this agent's row of a table of stops or of a MATPOWER case."""
    if path.suffix == ".npz" or briefing.kind == "charging_study":
        return read_npz(path)
    if briefing.kind == "charging":
        from tagma_core.allocation.stops import read_energy

        return {"energy": np.array(read_energy(path, name, briefing.settings))}
    from tagma_core.allocation.matpower import read_case

    case = read_case(path)
    if (row := {f"gen-{row + 1}": row for row in range(len(case.gen))}.get(name)) is None:
        raise UsageError(f"{path} has no generator {name}. Pass the file that `tagma split` wrote for it.")
    return case.cost(row)


def objective(private: NamedArrays, briefing: Briefing, name: str) -> Cost:
    settings = briefing.settings_of(name)
    box = _box(settings)
    try:
        if briefing.kind == "power_network":
            return plant(private, box)
        if briefing.kind == "charging":
            hours = settings["slot_minutes"] / 60
            return Vehicle(np.ones_like(box.upper), 1.0, box, 0.0, float(private["energy"]) / hours, hours)
        own = Box(box.lower, box.project(np.full_like(box.upper, private["rating"])))
        least, most = private["energy"].tolist()
        return Vehicle(private["weights"].reshape(box.upper.shape), 0.0, own, least, most)
    except (KeyError, TypeError, ValueError):
        raise UsageError(
            f"the data of {name} is not of this {briefing.kind} job. Pass the file that `tagma split` wrote."
        ) from None


def responder(objective: Objective, briefing: Briefing, name: str) -> Responder:
    box = _box(briefing.settings_of(name))
    if isinstance(objective.own, Cost):
        return Bidder(objective.own, box)
    objective.require("gradient(x, rng)")
    return Bidder(OwnCost(objective, box), box)


def _box(settings: Mapping[str, Any]) -> Box:
    corners, first = np.zeros((2, settings["dimension"])), settings["first"]
    corners[:, first : first + len(settings["lower"])] = settings["lower"], settings["upper"]
    return Box(*corners)

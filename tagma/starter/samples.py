"""Values for the keys that have no default, and made-up files for those that name one."""

from typing import Any

import numpy as np

from tagma_core.errors import UsageError, one_line, suggest
from tagma_core.families import FAMILY_OF
from tagma_core.job.loading import job_class

_BOX = {"kind": "box", "lower": 0, "upper": 10}
_CUSTOM: dict[str, dict[str, Any]] = {
    "learning": {"dimension": 2},
    "saddle": {"dimension": 1, "dual_dimension": 1},
    "mirror": {"dimension": 2, "domain": _BOX},
    "allocation": {"dimension": 2, "domain": _BOX, "constraints": {"a": [[1, 1]], "b": [50]}},
    "minmax": {"dimension": 2, "domain": _BOX},
}
_BUILT_IN: dict[str, dict[str, Any]] = {
    "matrix_game": {"payoff": [[0, 1, -2], [-1, 0, 1], [2, -1, 0]]},
    "charging": {"charger_kw": 7.4, "limit_kw": 20},
}
_STOPS = """vehicle,arrival,departure,energy_kwh
car-1,07:30,15:00,24
car-2,08:00,12:00,18
car-3,08:30,17:00,30
car-4,10:00,16:30,12
van-1,09:00,18:00,35
"""
_OBJECTIVE = '''"""The agents' private objectives. Replace this made-up one with your own."""

import numpy as np


class Objective:
    """{meaning}"""

    def __init__(self, target):
        self.target = target

    def value(self, x):
        return float({value})

    def gradient(self, x, rng):
        """Take any random draws from rng, so that a run can be repeated."""
        return {gradient}


def make(name):
    """Called with each agent's name, in the process that hosts that agent."""
    return Objective(np.random.default_rng(list(name.encode())).uniform(4, 6, size=2))
'''
_DISTANCE = {
    "meaning": "The distance from a target, squared.",
    "value": "np.sum((x - self.target) ** 2)",
    "gradient": "2 * (x - self.target)",
}
_SADDLE = {
    "meaning": "(x - a)^2 - (y - b)^2 for a target [a, b]. A point is [x; y], and so is its gradient.",
    "value": "(x - self.target) ** 2 @ [1, -1]",
    "gradient": "2 * (x - self.target) * [1, -1]",
}


def sample(kind: str, protocol: str | None, stem: str) -> tuple[dict[str, Any], dict[str, str]]:
    """A job's tables, and the text of each file beside it. Those files' names start with `stem`."""
    name = _protocol(kind, protocol)
    family = FAMILY_OF[name]
    problem = {"kind": kind, **(_CUSTOM[family] if kind == "custom" else _BUILT_IN.get(kind, {}))}
    tables: dict[str, Any] = {
        "agents": {"count": 7, "faulty": 1},
        "problem": problem,
        "protocol": {"name": name},
    }
    files = {}
    if name == "lipschitz":
        # No distance within the box changes faster, squared or not.
        tables["protocol"]["lipschitz"] = 17 if kind == "custom" else 1
    if kind == "custom":
        files[f"{stem}_objective.py"] = _OBJECTIVE.format_map(_SADDLE if family == "saddle" else _DISTANCE)
        tables["local"] = {"objective": f"{stem}_objective.py:make"}
    elif family == "learning":
        files[f"{stem}-sample.csv"] = _parcels()
        label, other = ("late", "hours") if kind == "logistic" else ("hours", "late")
        tables["local"] = {"data": f"{stem}-sample.csv", "label": label, "ignore": [other]}
    elif kind == "charging":
        files[f"{stem}-stops.csv"] = _STOPS
        problem["stops"] = f"{stem}-stops.csv"
        tables["agents"] = {"faulty": 1}
    elif kind == "power_network":
        # Its agents are implied, and its balance cannot be made safe against a static liar.
        tables["agents"] = {}
    return tables, files


def _protocol(kind: str, wanted: str | None) -> str:
    fitting = [name for name, family in FAMILY_OF.items() if kind in job_class(family).problems]
    if not fitting:
        kinds = {known for family in FAMILY_OF.values() for known in job_class(family).problems}
        raise UsageError(f"there is no problem '{one_line(kind, 80)}'. {suggest(kind, kinds)}")
    if wanted is not None and wanted not in fitting:
        raise UsageError(f"--protocol: '{one_line(wanted, 80)}' solves no {kind}. {suggest(wanted, fitting)}")
    return wanted or fitting[0]


def _parcels() -> str:
    """Made-up deliveries, with columns of very different sizes and one of text."""
    rng, lines = np.random.default_rng(0), ["distance_m,weight_kg,service,hours,late"]
    for _ in range(210):
        metres, kilos, express = int(rng.uniform(1e3, 9e4)), rng.uniform(0.1, 30), rng.random() < 0.4
        hours = 20 + metres / 5000 + kilos / 3 - 12 * express + rng.normal()
        service, late = "express" if express else "standard", "yes" if hours > 30 else "no"
        lines.append(f"{metres},{kilos:.1f},{service},{hours:.1f},{late}")
    return "\n".join([*lines, ""])

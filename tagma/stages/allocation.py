"""An allocation job on one machine, where what the agents truly hold can be seen."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tagma.stages.stage import Stage
from tagma_adversary.forger import forger_of
from tagma_core.allocation.grid import Grid
from tagma_core.allocation.problems import Charging, ChargingStudy, PowerNetwork
from tagma_core.arrays import Array, Indices, NamedArrays
from tagma_core.data.csv_out import write_csv
from tagma_core.draws import Draws
from tagma_core.errors import UsageError, some
from tagma_core.job.allocation import AllocationJob
from tagma_core.outcome import Outcome


def stage(job: AllocationJob, objectives: Mapping[str, Any] | None) -> Stage:
    job.check()
    finish = partial(_with_the_truth, job, _drawing_their_maximum(job))
    problem, rng = job.problem, Draws(job.seed, "costs").at()
    if objectives is not None or job.local.objective is not None:
        return Stage(job, finish=finish)
    if isinstance(problem, Charging):
        if (energy := problem.site.stops.energy) is None:
            raise UsageError(f"{problem.stops} has no column 'energy_kwh', which the vehicles need. Add it.")
        asked = {name: {"energy": np.array(kwh)} for name, kwh in zip(job.roster, energy, strict=True)}
        return Stage(job, asked, finish, _write_stop)
    if isinstance(problem, ChargingStudy):
        return Stage(job, {name: _vehicle(problem.slots, rng) for name in job.roster}, finish)
    if isinstance(problem, PowerNetwork):
        return Stage(job, dict(zip(job.roster, _plants(problem.grid, rng), strict=True)), finish)
    return Stage(job, finish=finish)


def _vehicle(slots: int, rng: np.random.Generator) -> NamedArrays:
    """One of the paper's vehicles. Its band of energy is for 24 slots, and grows with their number."""
    return {
        "weights": 1 - rng.random(slots),
        "rating": np.array(rng.uniform(0.7, 1)),
        "energy": rng.uniform([2, 8], [4, 14]) * slots / 24,
    }


def _plants(grid: Grid, rng: np.random.Generator) -> list[NamedArrays]:
    if not grid.study:
        return [grid.case.cost(row) for row in grid.generators.tolist()]
    count = grid.generators.size
    generators = [{"growth": np.array(0.01 + 0.001 * (place % 3))} for place in range(count)]
    return [*generators, *({"utility": np.array(rng.uniform(500, 1000))} for _ in grid.names[count:])]


def _write_stop(folder: Path, name: str, arrays: NamedArrays) -> Path:
    write_csv(path := folder / f"{name}.csv", ["vehicle", "energy_kwh"], [[name, float(arrays["energy"])]])
    return path


def _drawing_their_maximum(job: AllocationJob) -> Indices:
    """This is what victims do and not what they say, so it goes with any attack."""
    wanted, forger = job.attack.get("draw_maximum", False), forger_of(job)
    if forger is None or wanted is False:
        return np.empty(0, np.intp)
    if wanted is not True or forger.attack.schedule != "static":
        raise UsageError("attack.draw_maximum is true or false, and true needs the static schedule.")
    return forger.schedule.pool


def _with_the_truth(
    job: AllocationJob, greedy: Indices, outcome: Outcome, own: Mapping[str, Outcome]
) -> tuple[Outcome, Array]:
    system, warnings = job.system, list(outcome.warnings)
    held = np.array(
        [own[name].solution if name in own else system.upper[at] for at, name in enumerate(job.roster)]
    )
    held[greedy] = system.upper[greedy]
    if unheard := [name for name in job.roster if name not in own]:
        warnings.append(f"{some(unheard)} did not hear the result. The true load has them at their maximum.")
    load = system.load(held.sum(axis=0))
    excess = np.maximum(system.excess(load), 0)
    shares = excess / system.scales(held)
    if shares[worst := int(shares.argmax())] > 2 * job.protocol.tolerance:
        certified = outcome.details["certified"]
        cause = " More agents lied or failed than agents.faulty allows for." if certified else ""
        warnings.append(
            f"The true load on limit {worst} is {load[worst]:.6g}, against {system.limits[worst]:.6g}.{cause}"
        )
    account = job.problem.account(job.roster, held, outcome.solution)
    metrics = {**outcome.metrics, **account.metrics, "true_overload": float(excess.max())}
    if not greedy.size and not unheard and all("cost" in it.metrics for it in own.values()):
        metrics["cost"] = sum(own[name].metrics["cost"] for name in job.roster)
    return replace(
        outcome,
        metrics=metrics,
        details={**outcome.details, "true_load": load},
        warnings=warnings,
        arrays={**outcome.arrays, **account.arrays, "true_load": load, "allocations": held},
        sheets=account.sheets,
    ), held

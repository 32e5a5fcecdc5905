"""How `tagma run` and `tagma split` play the agents of a job.

There is one module for each family of `tagma_core.families`, with one function:

    stage(job, objectives) -> Stage

`objectives` maps names to the live objects that were passed to `tagma.run`, or is None.
"""

from collections.abc import Iterable
from dataclasses import replace
from importlib import import_module
from typing import Any

from tagma.stages.stage import Stage
from tagma_adversary.forger import forger_of
from tagma_core.errors import UsageError
from tagma_core.job.loading import blaming, changed
from tagma_core.job.schema import Job


def stage_of(job: Job, objectives: Iterable[Any] | None = None) -> Stage:
    """A job made complete and checked, with what each agent holds."""
    with blaming(job.source):
        live = None
        if objectives is not None:
            listed = list(objectives)
            if job.agents.count is None and job.agents.names is None:
                job = changed(job, {"agents.count": len(listed)})
            if len(listed) != len(job.roster):
                raise UsageError(
                    f"there are {len(listed)} objectives for {len(job.roster)} agents. Give one each."
                )
            live = dict(zip(job.roster, listed, strict=True))
        stage: Stage = import_module(f"tagma.stages.{job.family}").stage(job, live)
        stage = replace(stage, live=live)
        stage.job.check()
        if live is None and stage.private is None and stage.reference is None:
            raise UsageError(
                "local.objective is missing. Add it as FILE.py:make, or pass objectives to tagma.run."
            )
        return _corrupted(stage)


def _corrupted(stage: Stage) -> Stage:
    forger = forger_of(stage.job)
    if forger is None or stage.private is None:
        return stage
    victims = [stage.job.roster[place] for place in forger.schedule.pool]
    tampered = {name: forger.attack.corrupt(stage.private[name], stage.job) for name in victims}
    return replace(stage, private={**stage.private, **tampered})

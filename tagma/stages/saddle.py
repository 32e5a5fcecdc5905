"""A saddle-point job on one machine: every agent samples the same game."""

from collections.abc import Mapping
from typing import Any

from tagma.stages.stage import Stage
from tagma_core.job.saddle import SaddleJob


def stage(job: SaddleJob, objectives: Mapping[str, Any] | None) -> Stage:
    if objectives is not None or job.local.objective is not None or (game := job.game) is None:
        return Stage(job)
    return Stage(job, {name: {"matrix": game.matrix, "b": game.b, "c": game.c} for name in job.roster})

"""A mirror-descent job on one machine: every agent samples the same regression."""

from collections.abc import Mapping
from typing import Any

from tagma.stages.stage import Stage
from tagma_core.job.mirror import MirrorJob


def stage(job: MirrorJob, objectives: Mapping[str, Any] | None) -> Stage:
    if objectives is not None or job.local.objective is not None or job.target is None:
        return Stage(job)
    return Stage(job, {name: {"target": job.target} for name in job.roster})

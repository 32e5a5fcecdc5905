"""Finding what is wrong with a job, or with one site's part in it, without a run."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from tagma.stages import stage_of
from tagma.stages.datasets import with_rows
from tagma_adversary.forger import forger_of
from tagma_agent.agent import Agent
from tagma_agent.families.learning import Unscaled
from tagma_agent.sources import Source, files_by_agent, from_code, from_file, from_objects, responder_for
from tagma_core.errors import UsageError, one_line, some, suggest
from tagma_core.job.learning import LearningJob, LinearProblem
from tagma_core.job.loading import blaming, changed
from tagma_core.job.schema import Job
from tagma_core.learning.shape import Shape
from tagma_core.models import EmpiricalLoss
from tagma_core.objectives import ObjectiveError
from tagma_core.queries import Call
from tagma_server.loop import Coordinator
from tagma_server.protocol import build_protocol

# Agents of a local job that are tried. The rest are made by the same code.
_TRIED = 32


def check_job(job: Job) -> Iterator[str]:
    """Do what `tagma run` would before its first round, or `tagma server` if there is no [local] table."""
    stage = stage_of(job) if job.local.model_fields_set else None
    job = job if stage is None else stage.job
    Coordinator(job, None)
    forger_of(job)
    if stage is not None:
        _try_first_query(job, job.roster[:_TRIED], stage.source())
    yield from _about(job)


def check_data(job: Job, path: Path, names: Sequence[str], reading: Mapping[str, str]) -> Iterator[str]:
    """Do what `tagma agent --data` would on joining. The coordinator's own files need not be here."""
    if _unshaped(job):
        assert isinstance(job, LearningJob)
        own = {f"local.{key}": value for key, value in {"data": path, **reading}.items()}
        job = _shaped(job if job.local.data else changed(job, own))
    with blaming(job.source):
        job.check()
        briefing = job.briefing()
    source = from_file(path, reading)
    yield from _about(job)
    for name in _named(job, names, path):
        objective = source(briefing, name)
        responder_for(name, briefing, from_objects({name: objective}))
        yield f"{path} is sound for {name}{_about_rows(objective, job)}."


def check_objective(job: Job, reference: str, names: Sequence[str]) -> Iterator[str]:
    """Make the objective as `tagma agent --objective` would, and have it answer one query."""
    with blaming(job.source):
        job.check()
    if job.protocol.name == "pigs":
        # It asks what gd asks, and a site does not have its proxy.
        job = changed(job, {"protocol": {"name": "gd", "dtype": job.dtype}})
    _try_first_query(job, tried := _named(job, names), from_code(reference))
    yield f"{reference} answers soundly for {some(tried)}."


def _unshaped(job: Job) -> bool:
    """Whether it is a linear model whose columns only `tagma run` or `tagma split` would fill in."""
    problem = job.problem
    if not isinstance(problem, LinearProblem):
        return False
    return problem.features is None or (
        bool(job.local.model_fields_set) and getattr(problem, "classes", 0) is None
    )


def _shaped(job: LearningJob) -> LearningJob:
    with blaming(job.source):
        return with_rows(job)[0]


def _named(job: Job, names: Sequence[str], path: Path | None = None) -> Sequence[str]:
    """The agents meant: those named, or else all with a file in the folder, the file's own, or the first."""
    for name in names:
        if name not in job.roster:
            raise UsageError(
                f"--name: the job has no agent {one_line(name, 80)}. {suggest(name, job.roster[:20])}"
            )
    if names or path is None:
        return names or job.roster[:1]
    files = files_by_agent(path)
    return [name for name in job.roster if name in files] or job.roster[:1]


def _try_first_query(job: Job, names: Sequence[str], source: Source) -> None:
    with blaming(job.source):
        protocol, briefing = build_protocol(job), job.briefing()
        call = Call(protocol.query(protocol.start()), 0)
    for name in names:
        agent = Agent(name, responder_for(name, briefing, source), job.seed)
        try:
            with np.errstate(all="ignore"):
                reply = agent.answer(call)
        except ObjectiveError as error:
            raise UsageError(f"the objective of {name} failed: {error}.") from None
        if not np.isfinite(reply).all():
            raise UsageError(f"the objective of {name} gives NaN or infinity at the first point. Correct it.")


def _about(job: Job) -> Iterator[str]:
    yield (
        f"{job.source} is sound: {job.protocol.name} on {job.problem.kind}, with {len(job.roster)} agents "
        f"of whom {job.agents.faulty} may lie."
    )
    if isinstance(job.problem, LinearProblem):
        shape = job.problem.shape
        yield f"  features: {shape.columns}" + (f" ({some(shape.names)})" if shape.names else "")
        for name, values in shape.categories.items():
            yield f"  categories of {name}: {some(map(str, values))}"
        if shape.date_columns:
            yield f"  dates: {some(shape.date_columns)}"
        if shape.classes:
            yield f"  classes: {some(map(str, shape.class_values))}"


def _about_rows(objective: object, job: Job) -> str:
    if not isinstance(job.problem, LinearProblem):
        return ""
    if isinstance(objective, Unscaled):
        targets, empty = objective.data["y"], _empty_cells(objective, job.problem.shape)
    else:
        assert isinstance(objective, EmpiricalLoss)
        targets, empty = objective.targets, 0
    facts, classes = [f"{len(targets):,} rows"], job.problem.shape.class_values
    if classes:
        counts = sorted(Counter(targets.astype(int).tolist()).items())
        facts[0] += f" ({some(f'{count:,} of class {classes[at]}' for at, count in counts)})"
    return ": " + ", ".join(facts + [f"{empty:,} empty cells"] * bool(empty))


def _empty_cells(objective: Unscaled, shape: Shape) -> int:
    rows = objective.data["x"]
    return int(np.isnan(rows).sum() + (rows[:, ~shape.numeric] < 0).sum())

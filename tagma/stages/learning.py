"""A learning job on one machine: one data set, shared among the agents, with some rows held out."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tagma.stages import splits
from tagma.stages.datasets import linear_problem, with_rows
from tagma.stages.stage import Stage
from tagma_core.arrays import Indices, NamedArrays
from tagma_core.data.csv_out import write_csv
from tagma_core.draws import Draws
from tagma_core.errors import UsageError
from tagma_core.job.fields import Code, Held
from tagma_core.job.learning import LearningJob, LinearProblem, LogisticProblem, PigsSettings
from tagma_core.job.loading import changed
from tagma_core.learning.columns import as_sheet
from tagma_core.learning.files import is_table
from tagma_core.learning.shape import Shape
from tagma_core.objectives import load_maker


def stage(job: LearningJob, objectives: Mapping[str, Any] | None) -> Stage:
    if objectives is None and job.local.objective is None and isinstance(job.problem, LinearProblem):
        return _with_data(job)
    if _lacks_proxy(job):
        first, code = job.roster[0], job.local.objective
        if objectives is not None:
            return Stage(changed(job, {"protocol.proxy": Code(live=objectives[first])}))
        if code is not None and code.reference is not None:
            return Stage(changed(job, {"protocol.proxy": Code(live=load_maker(code.reference)(first))}))
    return Stage(job)


def _lacks_proxy(job: LearningJob) -> bool:
    return isinstance(job.protocol, PigsSettings) and job.protocol.proxy is None


def _with_data(job: LearningJob) -> Stage:
    job, data = with_rows(job)
    problem, local, rng = linear_problem(job), job.local, Draws(job.seed, "split").at()
    inputs, labels = data["x"], data["y"]

    def rows(chosen: Indices) -> dict[str, Any]:
        return {"x": inputs[chosen], "y": labels[chosen]}

    held_out = 0 if problem.validation is not None else round(local.holdout * len(labels))
    test, train = np.split(rng.permutation(len(labels)), [held_out])
    if len(train) < len(job.roster):
        raise UsageError(
            f"local.data has {len(train)} rows to train on, for {len(job.roster)} agents. Use fewer."
        )
    if local.split == "iid":
        shares = splits.iid(len(train), len(job.roster), rng)
    else:
        # A number to predict has no classes, so its deciles stand in for them.
        deciles = np.digitize(labels, np.quantile(labels.astype(float), np.linspace(0.1, 0.9, 9)))
        groups = labels if isinstance(problem, LogisticProblem) else deciles
        shares = splits.dirichlet(groups[train], len(job.roster), local.concentration, rng)
    changes = {}
    if held_out:
        changes["problem.validation"] = Held(rows(test))
    if _lacks_proxy(job):
        changes["protocol.proxy"] = Held(
            rows(train[: local.proxy_rows] if local.proxy_rows else train[shares[0]])
        )
    private = {name: rows(train[share]) for name, share in zip(job.roster, shares, strict=True)}
    if isinstance(local.data, Path) and is_table(local.data):
        return Stage(changed(job, changes), private, write=partial(_write_table, problem.shape))
    return Stage(changed(job, changes), private)


def _write_table(shape: Shape, folder: Path, name: str, arrays: NamedArrays) -> Path:
    sheet = as_sheet(arrays, shape)
    write_csv(path := folder / f"{name}.csv", sheet.header, sheet.rows)
    return path

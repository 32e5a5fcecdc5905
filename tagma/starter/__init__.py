"""What `tagma init` writes: a commented job that runs as it is, and the files that it refers to."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tagma.stages.datasets import with_rows
from tagma.starter.comments import commented
from tagma.starter.samples import sample
from tagma_core.errors import UsageError
from tagma_core.files import make_folder, replacing
from tagma_core.job.learning import LearningJob, LinearProblem
from tagma_core.job.loading import load_job, tables_of
from tagma_core.learning.files import is_table

_SHAPE = ("features", "label", "classes", "categories", "date_columns")


def write_starter(
    out: Path, kind: str, protocol: str | None, own: Mapping[str, Any], *, overwrite: bool
) -> list[Path]:
    """Write the job and its files, or nothing if one of them exists. `own` has keys of [local] for data."""
    if out.is_dir():
        raise UsageError(f"{out} is a folder. Name the job file, such as {out / 'job.toml'}.")
    tables, files = sample(kind, protocol, out.stem)
    if own:
        tables, files = _for_data(tables, own, out.parent), {}
    texts = {out: commented(tables), **{out.with_name(name): text for name, text in files.items()}}
    for path in texts:
        if path.exists() and not overwrite:
            raise UsageError(f"{path} exists. Choose another --out, or pass --overwrite to replace it.")
    make_folder(out.parent)
    for path, text in texts.items():
        with replacing(path, durable=False) as file:
            file.write(text.encode())
    return list(texts)


def _for_data(tables: dict[str, Any], own: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The job with its model's shape written out, so that it serves separate hosts too."""
    job = load_job({**tables, "local": {}})
    if "data" not in own:
        raise UsageError("--label and the flags for reading a table go with --data. Add it.")
    if not isinstance(job.problem, LinearProblem):
        raise UsageError(f"--data is for logistic and least_squares, not {job.problem.kind}. Remove it.")
    job = load_job({**tables, "local": dict(own)})
    assert isinstance(job, LearningJob)
    if "label" not in own and isinstance(job.local.data, Path) and is_table(job.local.data):
        raise UsageError("--label is missing. Name the table's column to predict.")
    filled = tables_of(with_rows(job)[0].problem)
    data = job.local.data
    if isinstance(data, Path):
        data = Path(os.path.relpath(data.resolve(), folder.resolve())).as_posix()
    return {
        **tables,
        "problem": {**tables["problem"], **{key: filled[key] for key in _SHAPE if key in filled}},
        "local": {**{key: it for key, it in own.items() if key != "label"}, "data": data},
    }

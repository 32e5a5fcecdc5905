"""From a file or a dict to a job, and back."""

import json
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from hashlib import file_digest, sha256
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tagma_core.data.text import read_text
from tagma_core.errors import UsageError, one_line, suggest
from tagma_core.families import FAMILIES, FAMILY_OF
from tagma_core.job.fields import Code, Held, Section, validated
from tagma_core.job.schema import Job

# Room for a public box for each of 10,000 agents. Parsing this much TOML takes some ten seconds.
MAX_JOB_BYTES = 16 * 2**20
JobSource = str | os.PathLike[str] | Mapping[str, Any]
JobT = TypeVar("JobT", bound=Job)


def load_job(source: JobSource, changes: Mapping[str, Any] | None = None) -> Job:
    """Read a job, with `changes` keyed like "protocol.rounds". Call `check` once it is complete."""
    if isinstance(source, Mapping):
        return _parsed(source, changes or {}, None)
    path = Path(source)
    text = read_text(path, limit=MAX_JOB_BYTES)
    with blaming(path):
        try:
            tables = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise UsageError(f"not valid TOML: {one_line(error, 200)}{_line_at(error, text)}.") from None
        return _parsed(tables, changes or {}, path)


def _line_at(error: Exception, text: str) -> str:
    """The line that a complaint is about. Escaping shows what an editor hides, such as a no-break space."""
    number = re.search(r"\(at line (\d+),", str(error))
    return f", which is '{one_line(text.split(chr(10))[int(number[1]) - 1], 80)}'" if number else ""


def changed(job: JobT, changes: Mapping[str, Any]) -> JobT:
    """The same job with some keys set. None removes a key."""
    new = _parsed(tables_of(job), changes, job.source)
    assert isinstance(new, type(job))
    return new


@contextmanager
def blaming(path: Path | None) -> Iterator[None]:
    """Start any complaint with the name of the job file."""
    try:
        yield
    except UsageError as error:
        if path is None or str(error).startswith(f"{path}:"):
            raise
        raise UsageError(f"{path}: {error}") from error


def parse_change(assignment: str) -> tuple[str, Any]:
    """The key and the value of `--set KEY=VALUE`. A value that is not TOML is text."""
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise UsageError(f"'{one_line(assignment)}' is not KEY=VALUE. An example: protocol.rounds=50.")
    # The name of an attack, which TOML would take for a number.
    if text.strip() == "nan":
        return key.strip(), "nan"
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), text.strip()


def job_class(family: str) -> type[Job]:
    found: type[Job] = import_module(f"tagma_core.job.{family}").JOB
    return found


def _parsed(given: Mapping[str, Any], changes: Mapping[str, Any], source: Path | None) -> Job:
    try:
        tables = _copied(given)
    except RecursionError:
        raise UsageError("tables or lists are nested too deeply. Flatten them.") from None
    for key, value in changes.items():
        _assign(tables, key, _copied(value))
    for key in tables:
        if key not in Job.model_fields:
            raise UsageError(f"{one_line(key, 80)}: unknown key. {suggest(str(key), Job.model_fields)}")
    problem, protocol = _table(tables, "problem"), _table(tables, "protocol")
    kind = str(problem.setdefault("kind", "logistic"))
    name = str(protocol["name"]) if protocol.get("name") is not None else _usual_protocol(kind)
    if name not in FAMILY_OF:
        raise UsageError(f"protocol.name: there is no '{one_line(name, 80)}'. {suggest(name, FAMILY_OF)}")
    family = job_class(FAMILY_OF[name])
    if kind not in family.problems:
        raise UsageError(
            f"problem.kind: {name} solves no '{one_line(kind, 80)}'. {suggest(kind, family.problems)}"
        )
    folder = source.parent if source else Path()
    tables["problem"] = validated(family.problems[kind], problem, "problem", folder)
    tables["protocol"] = validated(family.protocols[name], {**protocol, "name": name}, "protocol", folder)
    job = validated(family, tables, "", folder)
    job._source = source
    return job


def _usual_protocol(kind: str) -> str:
    for name, family in FAMILY_OF.items():
        if kind in job_class(family).problems:
            return name
    kinds = {known for family in FAMILIES for known in job_class(family).problems}
    raise UsageError(f"problem.kind: there is no '{one_line(kind, 80)}'. {suggest(kind, kinds)}")


def _table(tables: dict[str, Any], key: str) -> dict[str, Any]:
    table = tables.setdefault(key, {})
    if not isinstance(table, dict):
        raise UsageError(f"{one_line(key, 80)} should be a table, not {one_line(repr(table), 60)}.")
    return table


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    *outer, last = key.split(".")
    for part in outer:
        tables = _table(tables, part)
    if value is None:
        tables.pop(last, None)
    else:
        tables[last] = value


def _copied(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copied(item) for item in value]
    return value


Outside = Path | Held | Code


def tables_of(section: Section, outside: Callable[[str, Outside], Any] = lambda _, it: it) -> dict[str, Any]:
    """The keys that were given, as plain tables.

    `outside(key, value)` says what stands for a path, held data or code; None leaves the key out.
    """

    def convert(key: str, value: Any) -> Any:
        if isinstance(value, Section):
            value = {name: item for name, item in value if name in value.model_fields_set}
        if isinstance(value, dict):
            items = ((name, convert(f"{key}.{name}".lstrip("."), item)) for name, item in value.items())
            return {name: item for name, item in items if item is not None}
        if isinstance(value, list | tuple):
            return [item if isinstance(item, int | float | str) else convert(key, item) for item in value]
        return outside(key, value) if isinstance(value, Outside) else value

    tables: dict[str, Any] = convert("", section)
    return tables


def as_text(_: str, value: Outside) -> str | None:
    """For `tables_of`: paths and references as text, leaving out what exists only in this process."""
    if isinstance(value, Code):
        return value.reference
    return str(value) if isinstance(value, Path) else None


def fingerprint(job: Job) -> dict[str, str]:
    """A digest of each thing that a checkpoint belongs to. Files count by content, so folders may move."""

    def content(_: str, value: Outside) -> str:
        if isinstance(value, Held):
            return sha256(b"".join(array.tobytes() for array in value.arrays.values())).hexdigest()
        if isinstance(value, Code):
            return Path(value.reference or "live").name
        try:
            with value.open("rb") as file:
                return file_digest(file, "sha256").hexdigest()
        except OSError:
            return value.name

    def chosen(section: Section) -> dict[str, Any]:
        # Leaving defaults out keeps old checkpoints valid when a release adds a key.
        fields = type(section).model_fields
        given = tables_of(section, content).items()
        return {
            key: it for key, it in given if key != "rounds" and getattr(section, key) != fields[key].default
        }

    parts = {
        "seed": job.seed,
        "agents": [job.roster, job.agents.faulty],
        "problem": chosen(job.problem),
        "protocol": chosen(job.protocol),
    }
    return {key: sha256(json.dumps(it, sort_keys=True).encode()).hexdigest() for key, it in parts.items()}

"""Where an agent's private objective comes from."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from tagma_agent.responder import Responder
from tagma_core.arrays import NamedArrays
from tagma_core.errors import PeerError, UsageError, one_line, some
from tagma_core.families import FAMILIES
from tagma_core.objectives import Objective, load_maker
from tagma_core.queries import Briefing

# Given the job's public part and an agent's name, returns that agent's objective.
Source = Callable[[Briefing, str], Any]


def from_code(reference: str) -> Source:
    make = load_maker(reference)
    return lambda _, name: make(name)


def from_objects(objectives: Mapping[str, Any]) -> Source:
    return lambda _, name: objectives[name]


def from_arrays(private: Mapping[str, NamedArrays]) -> Source:
    return lambda briefing, name: _built_in(briefing).objective(private[name], briefing, name)


def from_file(path: Path, reading: Mapping[str, str] | None = None) -> Source:
    """One file, or a folder that has a file named after each agent. `reading` has a table's options."""
    if not path.exists():
        raise UsageError(f"{path}: no such file. Check --data.")
    files = files_by_agent(path)

    def source(briefing: Briefing, name: str) -> Any:
        own = files.get(name, []) if path.is_dir() else [path]
        if not own:
            raise UsageError(f"{path} has no file for {name}. Add one, such as {name}.csv or {name}.npz.")
        if len(own) > 1:
            raise UsageError(
                f"{path} has several files for {name} ({some(it.name for it in own)}). Keep one."
            )
        family = _built_in(briefing)
        told = replace(briefing, settings={**briefing.settings, **(reading or {})})
        return family.objective(family.read(own[0], told, name), briefing, name)

    return source


def files_by_agent(path: Path) -> dict[str, list[Path]]:
    """A file, or the files in a folder, by the agent that each is named after."""
    files: dict[str, list[Path]] = {}
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.is_file():
            files.setdefault(Path(file.name.removesuffix(".gz")).stem, []).append(file)
    return files


def responder_for(name: str, briefing: Briefing, source: Source) -> Responder:
    responder: Responder = _family(briefing).responder(Objective(source(briefing, name)), briefing, name)
    return responder


def _built_in(briefing: Briefing) -> ModuleType:
    if briefing.kind == "custom":
        raise UsageError(
            "this job's problem is custom, so data is not enough. Pass --objective FILE.py:make."
        )
    return _family(briefing)


def _family(briefing: Briefing) -> ModuleType:
    # The name came over the wire, and must not choose a module freely.
    if briefing.family not in FAMILIES:
        raise PeerError(f"this Tagma knows no '{one_line(briefing.family, 40)}' jobs. Upgrade it.")
    return import_module(f"tagma_agent.families.{briefing.family}")

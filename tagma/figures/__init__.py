"""The papers' figures, drawn from real runs. Each module lists its own in `FIGURES`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Request:
    """`quick` asks for sizes so small that they only show the figure can be drawn. `mnist` has IDX files."""

    quick: bool = False
    mnist: Path | None = None
    measured: dict[str, Any] = field(default_factory=dict)

    def note(self, key: str, value: Any) -> None:
        """Record a measurement, for the JSON file beside the picture."""
        self.measured[key] = value


def known_figures() -> Mapping[str, Callable[[Request], "Figure"]]:
    modules = (import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__))
    return {name: draw for module in modules for name, draw in getattr(module, "FIGURES", {}).items()}

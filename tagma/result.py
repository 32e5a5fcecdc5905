"""What `tagma.run` returns."""

from dataclasses import dataclass, field
from typing import Any

from tagma_core.arrays import Array


@dataclass(frozen=True)
class Result:
    """The end of a run.

    `solution` is the point found: [x; y] for a saddle problem, and the prices for allocation. `summary` is
    the content of result.json, and `history` has one dict a round. `allocations` is None except for
    allocation, where it has a row for each agent: what that agent truly holds.
    """

    solution: Array
    summary: dict[str, Any]
    history: list[dict[str, Any]] = field(repr=False)
    allocations: Array | None = None

"""Finding the header of a table, which a title or notes may precede."""

import re
from collections.abc import Sequence

from tagma_core.data.cells import TYPED, Row, folded

# Rows at the top of a file, not counting empty ones, among which the header is looked for.
SEARCHED = 60
_VALUE = re.compile(TYPED + r".*|[-+]?[\d.,:/ -]*\d([eE][-+]?\d+)?")


def named(cells: Sequence[str], expect: Sequence[str]) -> int:
    """How many of the expected names a row holds."""
    return len({folded(cell.lstrip(TYPED)) for cell in cells} & {folded(name) for name in expect})


def is_data(cells: Sequence[str]) -> bool:
    """Whether a row is mostly numbers and dates, other than the 0, 1, 2, … that name unnamed columns."""
    values = [cell.lstrip(TYPED) for cell in cells if _VALUE.fullmatch(cell)]
    counts = len(values) > 1 and values == [str(index) for index in range(len(values))]
    return not counts and 2 * len(values) >= sum(map(bool, cells))


def find_header(top: Sequence[Row], expect: Sequence[str]) -> int | None:
    """The place of the row with most expected names, or else of the first that is as full as the data."""
    filled = [sum(map(bool, cells)) for _, cells in top]
    hits = [named(cells, expect) for _, cells in top]
    if any(hits):
        # A title may repeat a column's name, but it is narrower than the header.
        return max(range(len(top)), key=lambda at: (hits[at], filled[at]))
    typical = sorted(filled)[len(filled) // 2]
    for at, (_, cells) in enumerate(top):
        # pandas and R leave the name of their index column empty.
        if filled[at] + (not cells[0] and filled[at] > 1) >= typical:
            return None if is_data(cells) else at
    return None

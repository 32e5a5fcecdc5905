"""Numbers as people write them: 1234.5, 1.234,5, 1 234,5, −3, 12%."""

import math
import re
from collections.abc import Iterable
from typing import Literal

from tagma_core.data.cells import TYPED

Mark = Literal[".", ","]

# What spreadsheets, R, pandas and databases write where there is no value.
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "\\n", "?", "-", "–", "—"})
_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_WIDE = str.maketrans("０１２３４５６７８９．，＋－−", "0123456789.,+--")


def _pattern(point: str, group: str) -> re.Pattern[str]:
    # The second grouping is India's: 12,34,567.
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return re.compile(rf"[-+]?({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def parse_number(cell: str, mark: Mark) -> float | None:
    """The value of a cell whose decimal mark is `mark`: NaN if it is empty, None if it is no number."""
    if cell.startswith(TYPED):
        return float(cell[1:])
    if is_missing(cell):
        return math.nan
    plain = _SPACES.sub("", cell.translate(_WIDE)).removeprefix("'")
    percent = plain.endswith("%")
    plain = plain.removesuffix("%").rstrip()
    if not _PATTERNS[mark].fullmatch(plain):
        return None
    value = float(plain.replace(",", "") if mark == "." else plain.replace(".", "").replace(",", "."))
    return value / 100 if percent else value


def mark_shown_by(cells: Iterable[str]) -> Mark | None:
    """The decimal mark of the first cell that is a number under only one of the two."""
    for cell in cells:
        if "." in cell or "," in cell or not cell.isascii():
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
    return None

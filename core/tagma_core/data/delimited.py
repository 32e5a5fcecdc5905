"""Rows of a CSV or TSV text, whichever delimiter it uses."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from tagma_core.data.cells import Row, Rows
from tagma_core.data.header import SEARCHED, named
from tagma_core.errors import UsageError

# In order of preference when two fit alike: commas also stand inside numbers and names, tabs hardly ever.
_DELIMITERS = "\t;|,"
_DECLARED = re.compile(r'"?sep=([^\n"])"?[^\w\n]*\n', re.IGNORECASE)
# Characters tried with each delimiter: room for the header and some rows of the widest table.
_SAMPLE = 2**20


def delimited_rows(path: Path, text: str, expect: Sequence[str]) -> tuple[str, Rows]:
    """The delimiter, and the rows that are not empty."""
    if declared := _DECLARED.match(text):
        return declared[1], _rows(path, text, declared[1], start=declared.end())
    delimiter = max(_DELIMITERS, key=lambda tried: _fit(path, text[:_SAMPLE], tried, expect))
    return delimiter, _rows(path, text, delimiter)


def _fit(path: Path, sample: str, delimiter: str, expect: Sequence[str]) -> tuple[int, int]:
    """The expected names that a delimiter uncovers, and the rows that it cuts to one width."""
    top: list[Row] = []
    with suppress(UsageError):
        top.extend(islice(_rows(path, sample, delimiter), SEARCHED))
    widths = Counter(len(cells) for _, cells in top if len(cells) > 1)
    return max((named(cells, expect) for _, cells in top), default=0), max(widths.values(), default=0)


def _lines(text: str, start: int) -> Iterator[str]:
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def _rows(path: Path, text: str, delimiter: str, start: int = 0) -> Rows:
    # The csv module's strict mode would refuse padding after a quote. Instead a last line is added that
    # no text holds: if it arrives inside a cell, a quote was never closed.
    reader = csv.reader(chain(_lines(text, start), ["\x02"]), delimiter=delimiter, skipinitialspace=True)
    number = 0
    with suppress(csv.Error):
        for cells in reader:
            if cells == ["\x02"]:
                return
            if cells and cells[-1].endswith("\x02"):
                break
            number += 1
            if any(stripped := [cell.strip() for cell in cells]):
                yield number, stripped
    raise UsageError(
        f"{path}, row {number + 1}: a quotation mark is never closed, or a cell is longer than "
        f"{csv.field_size_limit():,} characters. Close the quote or remove it."
    )

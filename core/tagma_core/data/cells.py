"""What every kind of table file is turned into: numbered rows of text."""

import unicodedata
from collections.abc import Iterator

# A row's number as a spreadsheet shows it, and its cells.
Row = tuple[int, list[str]]
Rows = Iterator[Row]

# Starts a cell that the file itself typed as a number, whose point is therefore a decimal point.
TYPED = "\x01"
# Joins the cells of a column into one string, which takes a tenth of the memory of a string for each.
JOINT = "\x00"


def folded(name: str) -> str:
    """A name without the differences that people overlook: case, padding, "_" or "-" for a space."""
    plain = unicodedata.normalize("NFKC", name).casefold().replace("\u200b", "")
    return " ".join(plain.replace("_", " ").replace("-", " ").split()) or plain.strip()

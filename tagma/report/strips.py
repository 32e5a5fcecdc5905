"""A strip of colours for each agent, with rounds from left to right."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from tagma.report.charts import WIDE, drawing, lower_axis
from tagma.report.markup import Html, figure, swatch, tag

_RIGHT, _ROW = WIDE - 110, 17
BLANK = "#f3f4f6"


@dataclass(frozen=True)
class Strip:
    name: str
    colours: Sequence[str]
    remark: str
    bold: bool = False


def strips(
    title: str,
    rows: Sequence[Strip],
    ticks: Sequence[tuple[float, str]],
    keys: Mapping[str, str],
    caption: str,
) -> Html:
    """`ticks` are at shares of the width, and `keys` says what each colour means."""
    names = [row.name if len(row.name) <= 26 else f"{row.name[:14]}…{row.name[-11:]}" for row in rows]
    left = max(7 * max(map(len, names)) + 16, 58)
    paths: dict[str, list[str]] = defaultdict(list)
    labels = []
    for place, (name, row) in enumerate(zip(names, rows, strict=True)):
        middle, start, unit = place * _ROW + _ROW // 2, 0, (_RIGHT - left) / len(row.colours)
        for colour, alike in groupby(row.colours):
            end = start + len(list(alike))
            paths[colour].append(f"M{left + start * unit:.1f} {middle}H{left + end * unit:.1f}")
            start = end
        weight = " strong" if row.bold else ""
        labels.append(
            tag("text", name, tag("title", row.name), x=left - 7, y=middle + 4, class_=f"end{weight}")
        )
        labels.append(tag("text", row.remark, x=_RIGHT + 8, y=middle + 4, class_=f"start{weight}"))
    floor = len(rows) * _ROW + 2
    cells = [tag("path", d="".join(runs), stroke=colour, class_="strip") for colour, runs in paths.items()]
    places = [(left + share * (_RIGHT - left), label) for share, label in ticks]
    picture = drawing(
        title, WIDE, floor + 40, [*cells, *labels, lower_axis(places, "round", left, _RIGHT, floor)]
    )
    return figure(title, picture, [swatch(*key) for key in keys.items()], caption, wide=True)

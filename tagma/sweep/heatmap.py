"""The picture of a sweep."""

import textwrap
import warnings
from typing import BinaryIO

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from tagma.sweep.worst import Worst, WorstCases
from tagma_core.errors import one_line

# More would be unreadable, and the table has them all.
_ROWS, _COLUMNS = 40, 24
_SHADES = colormaps["OrRd"]
_LOST, _UNKNOWN = "#3b0a12", "#e4e7eb"
# Between the attacks and the column of worst cases.
_GAP = 0.2


def draw(cases: WorstCases, file: BinaryIO) -> None:
    # A dollar sign in a user's value is no formula, and a glyph that the font lacks is no reason to warn.
    with (
        rc_context({"text.parse_math": False, "text.usetex": False}),
        warnings.catch_warnings(action="ignore"),
    ):
        _figure(cases).savefig(file, format="png", dpi=130, bbox_inches="tight", pad_inches=0.25)


def _figure(cases: WorstCases) -> Figure:
    columns = [
        textwrap.fill(one_line(column, 80), 20, break_long_words=False) for column in cases.columns[:_COLUMNS]
    ]
    rows = [(one_line(row, 60), [*it[: len(columns)], it[-1]]) for row, it in cases.rows[:_ROWS]]
    places = [*range(len(columns)), len(columns) + _GAP]
    scale = _scale([it.value for _, entries in rows for it in entries if it.value is not None])

    longest = max((len(line) for column in columns for line in column.splitlines()), default=0)
    figure = Figure(figsize=(max(1.15, 0.085 * longest) * len(places), 0.46 * len(rows)))
    axes = figure.add_axes((0, 0, 1, 1))
    for down, (_, entries) in enumerate(rows):
        for across, worst in zip(places, entries, strict=True):
            fill, ink = _colours(worst, scale, cases.metric.low_is_worse)
            axes.add_patch(
                Rectangle((across - 0.5, down - 0.5), 1, 1, facecolor=fill, edgecolor="white", lw=2)
            )
            weight = "bold" if across == places[-1] else "normal"
            axes.text(across, down, str(worst), color=ink, ha="center", va="center", weight=weight)
    axes.set(xlim=(-0.5, places[-1] + 0.5), ylim=(len(rows) - 0.5, -0.5), frame_on=False)
    axes.set_xticks(places, [*columns, "worst case"], fontsize=9)
    axes.get_xticklabels()[-1].set_fontweight("bold")
    axes.set_yticks(range(len(rows)), [row for row, _ in rows])
    axes.tick_params(length=0)
    axes.set_ylabel(one_line(", ".join(cases.row_keys), 80), color="#59636e")
    axes.set_xlabel("\n".join([one_line(cases.column_key or "", 80), "", *_notes(cases)]), color="#59636e")
    over = f" over {', '.join(cases.other_keys)}" if cases.other_keys else ""
    axes.set_title(one_line(cases.metric.at_its_worst + over, 100), loc="left", weight="bold", pad=10)
    return figure


def _scale(values: list[float]) -> Normalize:
    low, high = np.clip([min(values, default=0), max(values, default=0)], -1e300, 1e300).tolist()
    if low > 0 and high > 100 * low:
        return LogNorm(low, high, clip=True)
    # Differences too small to show in three digits get no colour either.
    spare = max(0.05 * max(abs(low), abs(high)) - (high - low), 1e-300)
    return Normalize(low - spare / 2, high + spare / 2, clip=True)


def _colours(worst: Worst, scale: Normalize, low_is_worse: bool) -> tuple[tuple[float, ...] | str, str]:
    if worst.value is None:
        return (_UNKNOWN, "#59636e") if worst.incomplete else (_LOST, "white")
    height = float(scale(worst.value))
    badness = 1 - height if low_is_worse else height
    return _SHADES(0.03 + 0.85 * badness), "white" if badness > 0.65 else "#1f2328"


def _notes(cases: WorstCases) -> list[str]:
    notes = ["Darker is worse.", *cases.caveats]
    if len(cases.rows) > _ROWS or len(cases.columns) > _COLUMNS:
        notes.append(f"At most the best {_ROWS} rows and the first {_COLUMNS} columns are drawn.")
    return notes

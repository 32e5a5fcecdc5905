"""Lines, steps, bars and dots on two axes. A drawing's size does not grow with its data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tagma.report.markup import Html, figure, joined, swatch, tag
from tagma.report.scales import Axis, Scale
from tagma_core.arrays import Array

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, RED, GREEN, AMBER, PINK, SKY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9"
INK, GREY = "#1f2328", "#8c959f"
PALETTE = (BLUE, RED, GREEN, AMBER, PINK, SKY, INK, GREY)
WIDE, NARROW = 1000, 480
# A longer trace is drawn as the median and the range of each column of this many pixels.
_POINTS, _COLUMN = 500, 3


@dataclass(frozen=True)
class Trace:
    """Steps and bars are centred on positions one apart. An area is filled down to zero."""

    x: Array
    y: Array
    label: str = ""
    colour: str = BLUE
    kind: Literal["line", "steps", "area", "bars", "dots", "ring"] = "line"
    dashed: bool = False

    @property
    def known(self) -> tuple[Array, Array]:
        x, y = np.asarray(self.x, float), np.asarray(self.y, float)
        finite = np.isfinite(x) & np.isfinite(y)
        return x[finite], y[finite]


def chart(
    title: str,
    traces: Sequence[Trace],
    x: Axis,
    y: Axis,
    caption: str = "",
    *,
    wide: bool = False,
    height: int = 230,
) -> Html:
    width, left, floor = WIDE if wide else NARROW, 72 if y.title else 58, height - 40
    known = [trace.known for trace in traces]
    xs = np.concatenate([np.empty(0), *(it for it, _ in known)])
    if xs.size and any(trace.kind in ("steps", "bars") for trace in traces):
        xs = np.append(xs, [xs.min() - 0.5, xs.max() + 0.5])
    across = Scale(x, xs, left, width - 24, 0.02 * any(trace.kind == "dots" for trace in traces))
    up = Scale(y, np.concatenate([np.empty(0), *(it for _, it in known)]), floor, 8, 0.05)

    parts = []
    for place, label in up.ticks(28):
        parts.append(tag("path", d=f"M{left} {place:.1f}H{width - 24}", class_="grid"))
        parts.append(tag("text", label, x=left - 7, y=place + 4, class_="end"))
    if y.title:
        parts.append(
            tag("text", y.title, transform=f"translate(11 {floor // 2})rotate(-90)", class_="middle")
        )
    parts.append(lower_axis(across.ticks(56), x.title, left, width - 24, floor))
    parts.extend(
        _drawn(trace, *data, across, up) for trace, data in zip(traces, known, strict=True) if data[0].size
    )
    if up.hides_zero:
        caption += " Zero is drawn at the lower edge."
    if any(data[0].size > _POINTS and it.kind == "line" for it, data in zip(traces, known, strict=True)):
        caption += " The line is the local median, and the band the whole range."
    keys = [swatch(it.colour, it.label, "dashed" if it.dashed else it.kind) for it in traces if it.label]
    return figure(title, drawing(title, width, height, parts), keys, caption.strip(), wide=wide)


def drawing(title: str, width: int, height: int, parts: Sequence[Html]) -> Html:
    return tag("svg", *parts, viewBox=f"0 0 {width} {height}", role="img", aria_label=title)


def lower_axis(ticks: Sequence[tuple[float, str]], title: str, left: int, right: int, floor: int) -> Html:
    marks = "".join(f"M{place:.1f} {floor}v4" for place, _ in ticks)
    return joined(
        [
            tag("path", d=f"M{left} {floor}H{right}{marks}", class_="axis"),
            *(tag("text", label, x=place, y=floor + 17, class_="middle") for place, label in ticks),
            tag("text", title, x=(left + right) // 2, y=floor + 34, class_="middle"),
        ]
    )


def _drawn(trace: Trace, x: Array, y: Array, across: Scale, up: Scale) -> Html:
    xs, ys, zero = across(x), up(y), up.at(0)
    if trace.kind == "ring":
        return tag("circle", cx=float(xs[0]), cy=float(ys[0]), r=8, stroke=trace.colour, class_="line")
    if trace.kind == "dots" or (trace.kind == "line" and x.size == 1):
        grain = 1 if x.size <= 2000 else 4
        dots = np.unique(np.rint(np.column_stack([xs, ys]) / grain).astype(int), axis=0) * grain
        return tag(
            "path", d="".join(f"M{a} {b}h0" for a, b in dots.tolist()), stroke=trace.colour, class_="dots"
        )
    band = Html()
    if x.size > _POINTS:
        xs, ys, band = _thinned(xs, ys, trace.colour)
    elif trace.kind == "bars":
        half = min(0.38 * (across.at(x[0] + 0.5) - across.at(x[0] - 0.5)), 36)
        bars = (
            f"M{a - half:.1f} {zero:.1f}V{b:.1f}h{2 * half:.1f}V{zero:.1f}z"
            for a, b in zip(xs, ys, strict=True)
        )
        return tag("path", d="".join(bars), fill=trace.colour)
    elif trace.kind == "steps":
        xs, ys = across(np.column_stack([x - 0.5, x + 0.5]).ravel()), np.repeat(ys, 2)
    if trace.kind == "area":
        return tag("path", d=f"{_through(xs, ys)}V{zero:.1f}H{xs[0]:.1f}z", fill=trace.colour)
    style = "line dashed" if trace.dashed else "line"
    return joined([band, tag("path", d=_through(xs, ys), stroke=trace.colour, class_=style)])


def _thinned(xs: Array, ys: Array, colour: str) -> tuple[Array, Array, Html]:
    """A shorter line, and a band that keeps every spike."""
    starts = np.flatnonzero(np.diff(xs // _COLUMN, prepend=-1))
    middles = np.array([np.sort(column)[column.size // 2] for column in np.split(ys, starts[1:])])
    edge = np.concatenate([np.minimum.reduceat(ys, starts), np.maximum.reduceat(ys, starts)[::-1]])
    outline = _through(np.concatenate([xs[starts], xs[starts][::-1]]), edge)
    return xs[starts], middles, tag("path", d=f"{outline}z", fill=colour, class_="band")


def _through(xs: Array, ys: Array) -> str:
    return "M" + " ".join(f"{a:.1f} {b:.1f}" for a, b in zip(xs.tolist(), ys.tolist(), strict=True))

"""From values to places along an axis, and where its ticks go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tagma.report.wording import number
from tagma_core.arrays import Array
from tagma_core.errors import one_line

# A liar's numbers are drawn at this, so that differences between them stay finite.
HUGE = 1e300
# Values that span a smaller factor read better on a linear axis.
_LOG_SPAN = 30


@dataclass(frozen=True)
class Axis:
    """`log` allows a logarithmic scale. `labels` names the positions 0, 1, …, and `whole` is for counts."""

    title: str = ""
    log: bool = False
    from_zero: bool = False
    whole: bool = False
    percent: bool = False
    labels: Sequence[str] = ()


class Scale:
    """Lays an axis between two places in a drawing, so that it holds `values`, which are finite."""

    def __init__(self, axis: Axis, values: Array, start: float, end: float, margin: float = 0.0) -> None:
        self.axis, self._start, self._end = axis, start, end
        values = np.clip(values, -HUGE, HUGE) if values.size else np.zeros(1)
        low, high = float(values.min()), float(values.max())
        least = float(values[values > 0].min(initial=HUGE))
        self.log = axis.log and low >= 0 and high > _LOG_SPAN * least
        self.hides_zero = self.log and low == 0
        if self.log:
            low, high = math.log10(least), math.log10(high)
        elif axis.from_zero:
            low, high = min(low, 0), max(high, 0)
        grounded = axis.from_zero and not self.log and low == 0
        if high - low <= max(1e-4 * abs(high) * (not axis.whole), 1 / HUGE):
            spare = 1 if axis.whole or abs(high) < 1e-290 else 0.05 * abs(high)
            low, high = low - spare * (not grounded), high + spare
        spare = margin * (high - low)
        self._low, self._high = low - spare * (not grounded), high + spare

    def __call__(self, values: Array) -> Array:
        values = np.clip(values, 5e-324 if self.log else -HUGE, HUGE)
        within = np.clip(np.log10(values) if self.log else values, self._low, self._high)
        places: Array = self._start + (within - self._low) / (self._high - self._low) * (
            self._end - self._start
        )
        return places

    def at(self, value: float) -> float:
        return float(self(np.array([value], float))[0])

    def ticks(self, room: float) -> list[tuple[float, str]]:
        """Places and labels, about `room` apart or more."""
        length = abs(self._end - self._start)
        if self.axis.labels:
            labels = [one_line(label, 18) for label in self.axis.labels]
            stride = math.ceil(len(labels) * (7 * max(map(len, labels)) + 12) / length)
            return [(self.at(place), labels[place]) for place in range(0, len(labels), stride)]
        step = _round_step((self._high - self._low) * room / length)
        if self.log or self.axis.whole:
            step = max(step, 1)
        marks = [
            step * count for count in range(math.ceil(self._low / step), math.floor(self._high / step) + 1)
        ]
        if self.log:
            if self._high - self._low < 2.5:
                thirds = (
                    power + math.log10(3) for power in range(math.floor(self._low), math.ceil(self._high))
                )
                marks += [mark for mark in thirds if self._low <= mark <= self._high]
            return [(self.at(10.0**mark), number(10.0**mark)) for mark in marks]
        if self.axis.percent:
            return [(self.at(mark), f"{number(100 * mark)}%") for mark in marks]
        # Near 1,000 and above, `number` would drop the fractions that tell these marks apart.
        fine = step < 1 and max(-self._low, self._high) >= 1000
        return [(self.at(mark), f"{mark:.12g}" if fine else number(mark, 6)) for mark in marks]


def _round_step(least: float) -> float:
    power: float = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= least)

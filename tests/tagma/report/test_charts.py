import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tagma.report.charts import Trace, chart
from tagma.report.scales import Axis, Scale


def heights(svg, kind):
    path = re.search(f'<path d="M([^"]*)"[^>]*class="{kind}"', svg)[1]
    return np.array(path.rstrip("z").split(), float)[1::2]


@pytest.mark.parametrize(("log", "values"), [(False, [0, 10, 40]), (True, [1e-3, 1e-2, 10])])
def test_a_value_is_drawn_at_the_height_of_its_label(log, values):
    svg = chart("t", [Trace(np.arange(3), np.array(values))], Axis(), Axis(log=log))
    grid = re.findall(r'<path d="M\d+ ([\d.]+)H\d+" class="grid"></path><text[^>]*>([^<]*)', svg)
    labelled = {float(label): float(height) for height, label in grid}
    assert heights(svg, "line").tolist() == [labelled[value] for value in values]


def test_thinning_keeps_one_spike_among_fifty_thousand():
    values = np.zeros(50_000)
    values[31_337] = 1
    svg = chart("t", [Trace(np.arange(values.size), values)], Axis(), Axis())
    assert len(svg) < 10_000
    assert np.ptp(heights(svg, "line")) == 0
    assert np.ptp(heights(svg, "band")) > 150


@pytest.mark.filterwarnings("error")
@given(
    st.lists(st.floats(), max_size=5),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["line", "bars", "steps", "dots"]),
)
def test_any_numbers_are_drawn_inside_the_frame(values, log, from_zero, kind):
    axis, values = Axis(log=log, from_zero=from_zero), np.array(values, float)
    svg = chart("t", [Trace(np.arange(values.size), values, kind=kind)], Axis(whole=True), axis)
    assert not re.search("nan|inf", svg)
    finite = values[np.isfinite(values)]
    scale = Scale(axis, finite, 0, 200, 0.05)
    places, labels = zip(*scale.ticks(28), strict=True)
    assert all(0 <= place <= 200 for place in [*places, *scale(finite)])
    assert 2 <= len(labels) == len(set(labels)) <= 12

"""ByzFL as the oracle, for the stages that it computes exactly."""

import importlib
import importlib.util
import sys

import numpy as np
import pytest

from tests.support.aggregators import run, scattered

PEERS = {
    "mean": lambda byzfl, f: [byzfl.Average()],
    "median": lambda byzfl, f: [byzfl.Median()],
    "trimmed_mean": lambda byzfl, f: [byzfl.TrMean(f)],
    "mean_around_median": lambda byzfl, f: [byzfl.Meamed(f)],
    "krum": lambda byzfl, f: [byzfl.Krum(f)],
    "multi_krum": lambda byzfl, f: [byzfl.MultiKrum(f)],
    "mda": lambda byzfl, f: [byzfl.MDA(f)],
    "monna": lambda byzfl, f: [byzfl.MoNNA(f)],
    "centered_clipping(2)": lambda byzfl, f: [byzfl.CenteredClipping(None, 3, 2.0)],
    "nnm+trimmed_mean": lambda byzfl, f: [byzfl.NNM(f), byzfl.TrMean(f)],
    "nnm+mean": lambda byzfl, f: [byzfl.NNM(f), byzfl.Average()],
    "arc+mean": lambda byzfl, f: [byzfl.ARC(f), byzfl.Average()],
    "arc+nnm+median": lambda byzfl, f: [byzfl.ARC(f), byzfl.NNM(f), byzfl.Median()],
    "clip(2)+median": lambda byzfl, f: [byzfl.Clipping(2.0), byzfl.Median()],
}


@pytest.fixture(scope="module")
def byzfl():
    spec = importlib.util.find_spec("byzfl")
    if spec is None or importlib.util.find_spec("torch") is None:
        pytest.skip("needs the oracle: pip install torch && pip install --no-deps byzfl==0.0.11")
    with pytest.MonkeyPatch.context() as patch:
        # The package's own __init__ needs torchvision, and its aggregators do not.
        patch.setitem(sys.modules, "byzfl", importlib.util.module_from_spec(spec))
        yield importlib.import_module("byzfl.aggregators")


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("text", PEERS)
def test_the_result_is_byzfls(byzfl, text):
    for n, f, d in [(5, 0, 3), (5, 2, 1), (8, 3, 40), (11, 2, 300), (13, 4, 7), (30, 1, 70)]:
        x = scattered(n, d, seed=n)
        x[n - f :] += 2
        expected = x.copy()
        for stage in PEERS[text](byzfl, f):
            expected = stage(expected)
        np.testing.assert_allclose(run(text, x, f, previous=np.zeros(d)), expected, atol=1e-12)

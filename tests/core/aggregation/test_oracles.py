"""Each stage against its definition written out directly, or against SciPy."""

import math
from itertools import combinations

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist, pdist

from tagma_core.aggregation.geometry import FEW_ROWS
from tests.support.aggregators import run, scattered

pytestmark = pytest.mark.usefixtures("either_form")


def norms(x):
    return np.linalg.norm(x, axis=-1)


def clipped(x, radius):
    return x * np.minimum(1, radius / np.maximum(norms(x), 1e-300))[:, None]


def trimmed_mean(x, f):
    return stats.trim_mean(x, (f + 0.5) / len(x), axis=0)


def around_median(x, f):
    """Sorted first, so that of two equally near values the lower is kept."""
    x = np.sort(x, axis=0)
    nearest = np.argsort(abs(x - np.median(x, axis=0)).round(12), axis=0, kind="stable")
    return np.take_along_axis(x, nearest[: len(x) - f], axis=0).mean(axis=0)


def krum_scores(x, f):
    return np.sort(cdist(x, x, "sqeuclidean"), axis=1)[:, 1 : len(x) - f].sum(axis=1)


def bulyan(x, f):
    left, drawn = list(x), []
    while len(left) > 2 * f:
        drawn.append(left.pop(np.argmin(krum_scores(np.array(left), f))))
    return around_median(np.array(drawn), 2 * f)


def tightest(x, f, width):
    return min((np.array(subset) for subset in combinations(x, len(x) - f)), key=width).mean(axis=0)


def caf(x, f):
    weights, seen = np.ones(len(x)), []
    while weights.sum() > len(x) - 2 * f:
        mean = np.average(x, axis=0, weights=weights)
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(x.T, aweights=weights, bias=True)))
        seen.append((values[-1], mean))
        scores = ((x - mean) @ vectors[:, -1]) ** 2
        weights = np.maximum(weights * (1 - scores / scores[weights > 0].max()), 0)
    return min(seen, key=lambda pair: pair[0])[1]


def centered_clipping(x, f):
    centre = np.median(x, axis=0)
    for _ in range(3):
        centre = centre + clipped(x - centre, np.sort(norms(x - centre))[-1 - f]).mean(axis=0)
    return centre


def split_clip(x, rank):
    bounds, rest = np.split(x[np.random.default_rng(0).permutation(len(x))], [len(x) // 2])
    bounds = np.sort(bounds, axis=0)
    return rest.clip(bounds[rank], bounds[-1 - rank]).mean(axis=0)


def nnm(x, f):
    return x[np.argsort(cdist(x, x), axis=1, kind="stable")[:, : len(x) - f]].mean(axis=1)


def gossip(x, f):
    pulls = [clipped(row - x, np.sort(norms(row - x))[-1 - 2 * f]).sum(axis=0) for row in x]
    return x - np.array(pulls) / (len(x) - f)


def buckets(x, size):
    shuffled = x[np.random.default_rng(0).permutation(len(x))]
    return np.array([shuffled[start : start + size].mean(axis=0) for start in range(0, len(x), size)])


DEFINITIONS = {
    "mean": lambda x, f: x.mean(axis=0),
    "median": lambda x, f: np.median(x, axis=0),
    "trimmed_mean": trimmed_mean,
    "mean_around_median": around_median,
    "split_clip": split_clip,
    "centered_clipping": centered_clipping,
    "caf": caf,
    "krum": lambda x, f: x[np.argmin(krum_scores(x, f))],
    "multi_krum": lambda x, f: x[np.argsort(krum_scores(x, f))[:-f]].mean(axis=0),
    "monna": lambda x, f: x[np.argsort(norms(x - x[0]))[:-f]].mean(axis=0),
    "cge": lambda x, f: x[np.argsort(norms(x))[:-f]].mean(axis=0),
    "nnm+trimmed_mean": lambda x, f: trimmed_mean(nnm(x, f), f),
    "clipped_gossip+median": lambda x, f: np.median(gossip(x, f), axis=0),
    "clipped_gossip+mean": lambda x, f: gossip(x, f).mean(axis=0),
    "bucketing+median": lambda x, f: np.median(buckets(x, 2), axis=0),
    "bucketing(3)+mean": lambda x, f: buckets(x, 3).mean(axis=0),
    "clip(1.5)+mean": lambda x, f: clipped(x, 1.5).mean(axis=0),
    "arc+median": lambda x, f: np.median(
        clipped(x, np.sort(norms(x))[-1 - 2 * f * (len(x) - f) // len(x)]), axis=0
    ),
}
SEARCHES = {
    "bulyan": bulyan,
    "mda": lambda x, f: tightest(x, f, lambda rows: pdist(rows).max()),
    "smea": lambda x, f: tightest(x, f, lambda rows: np.linalg.norm(rows - rows.mean(axis=0), 2)),
}


@pytest.mark.parametrize("text", DEFINITIONS | SEARCHES)
def test_the_result_is_the_definitions(text):
    for seed, (n, f, d) in enumerate([(7, 1, 1), (11, 2, 3), (12, 2, 70), (15, 3, 20)]):
        x = scattered(n, d, seed)
        x[-f:] += 1.5
        np.testing.assert_allclose(run(text, x, f), (DEFINITIONS | SEARCHES)[text](x, f), atol=1e-10)


@pytest.mark.parametrize("text", DEFINITIONS)
def test_so_it_is_with_too_many_rows_for_one_matrix_of_distances(text):
    x = scattered(FEW_ROWS + 9, 3)
    np.testing.assert_allclose(run(text, x, 40), DEFINITIONS[text](x, 40), atol=1e-10)


@pytest.mark.parametrize("text", ["median", "trimmed_mean", "mean_around_median", "nnm+trimmed_mean"])
def test_so_it_is_with_rows_long_enough_for_several_blocks_and_a_sorting_network(text):
    x = scattered(9, 40_001)
    np.testing.assert_allclose(run(text, x, 2), DEFINITIONS[text](x, 2), atol=1e-10)


@pytest.mark.parametrize("text", ["mean_around_median", "mda", "nnm+trimmed_mean", "krum"])
def test_ties_go_to_the_lower_value_or_the_earlier_row(text):
    rng = np.random.default_rng(0)
    for _ in range(30):
        x = rng.integers(0, 4, (8, 2)).astype(float)
        np.testing.assert_allclose(run(text, x, 3), (DEFINITIONS | SEARCHES)[text](x, 3), atol=1e-12)


def test_rounding_does_not_decide_between_two_camps_of_equal_size():
    low, high = np.sort(scattered(2, 200), axis=0)
    np.testing.assert_allclose(run("mean_around_median", np.array([low, high] * 2), 1), (2 * low + high) / 3)


def test_split_clip_with_a_failure_probability_clips_at_the_printed_epsilon():
    x = scattered(400, 3)
    epsilon = 8 * 2 / 400 + 24 * math.log(4 / 0.1) / 400
    np.testing.assert_allclose(run("split_clip(0.1)", x, 2), split_clip(x, math.ceil(epsilon * 200) - 1))


@pytest.mark.parametrize(("n", "d"), [(9, 2), (6, 40), (40, 5)])
def test_geometric_median_is_scipys_minimum_far_from_the_origin(n, d):
    x = scattered(n, d)
    x[-2:] += 30
    best = optimize.minimize(
        lambda z: norms(z - x).sum(),
        x.mean(axis=0),
        jac=lambda z: ((z - x) / norms(z - x)[:, None]).sum(axis=0),
        tol=1e-10,
    )
    np.testing.assert_allclose(run("geometric_median", x + 1e4, 2) - 1e4, best.x, atol=1e-5)


def test_geometric_median_leaves_a_row_that_it_starts_on_and_stays_on_one_that_is_optimal():
    # The coordinate median is the corner; the Fermat point sees each side under 120°.
    corner = np.array([[0.0, 0], [1, 0], [0, 1]])
    np.testing.assert_allclose(run("geometric_median", corner, 1), (3 - 3**0.5) / 6, atol=1e-6)
    obtuse = np.array([[0.0, 0], [1, 0.1], [-1, 0.1]])
    np.testing.assert_allclose(run("geometric_median", obtuse, 1), 0, atol=1e-6)


def test_centered_clipping_moves_from_the_last_aggregate_by_its_radius_a_step():
    x = np.full((5, 1), 100.0)
    assert run("centered_clipping(2)", x, 1, previous=np.array([10.0])) == pytest.approx(16)
    assert run("centered_clipping(2)", x, 1, previous=np.array([np.nan])) == pytest.approx(100)

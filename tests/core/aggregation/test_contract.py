"""What every rule and pre-aggregator promises, in its plain and its tuned form."""

import numpy as np
import pytest

from tagma_core.aggregation import Aggregator
from tagma_core.errors import UsageError
from tests.support.aggregators import DTYPES, EVERY, ROBUST, UNDEFENDED, run, scattered

pytestmark = [pytest.mark.usefixtures("either_form"), pytest.mark.filterwarnings("error")]

# Wider than a tile of the kernels, and no multiple of any vector's length.
N, F, D = 11, 2, 75
HUGE = {np.float32: 1e38, np.float64: 1e308}


def is_random(text):
    return "bucketing" in text or "split_clip" in text


def lies(dtype):
    huge, top = HUGE[dtype], np.finfo(dtype).max
    signs = np.random.default_rng(1).choice([-1.0, 1.0], (F, D))
    yield np.full((F, D), huge)
    yield np.full((F, D), top) * [[1], [-1]]
    yield signs * top
    yield np.eye(F, D) * -huge
    # Around the size at which a square overflows, and lies of very different sizes.
    yield signs * np.sqrt(top)
    yield signs * [[huge], [1e6]]


@pytest.mark.parametrize("text", EVERY)
def test_the_result_is_a_fresh_vector_of_the_same_dtype_and_the_input_is_untouched(text):
    for dtype in DTYPES:
        x, previous = scattered(N, D, dtype=dtype), np.ones(D)
        result = run(text, x, F, previous=previous)
        assert (result.shape, result.dtype) == ((D,), dtype)
        assert result.flags.writeable and not np.shares_memory(result, x)
        assert np.array_equal(x, scattered(N, D, dtype=dtype))
        assert (previous == 1).all()


@pytest.mark.parametrize("text", EVERY)
def test_layout_and_write_protection_do_not_change_a_bit(text):
    x = scattered(N, D)
    expected = run(text, x, F)
    strided = np.repeat(x, 2, axis=1)[:, ::2]
    x.flags.writeable = False
    for form in (x, np.asfortranarray(x), strided):
        assert np.array_equal(run(text, form, F), expected)


@pytest.mark.parametrize("text", ROBUST)
def test_huge_lies_leave_the_result_among_the_honest_rows(text):
    for dtype in DTYPES:
        for lie in lies(dtype):
            x = scattered(N, D, dtype=dtype) + 10
            x[[3, 7]] = lie
            honest = np.delete(x, [3, 7], axis=0).astype(np.float64)
            radius = np.linalg.norm(honest - honest.mean(axis=0), axis=1).max()
            # A length limit lets each liar pull by that length, which may exceed the honest spread.
            allowed = {"clip(4000)+mean": 4001 * F / N + 2 * radius, "arc+mean": 3 * radius}.get(text, radius)
            assert np.linalg.norm(run(text, x, F) - honest.mean(axis=0)) <= allowed


@pytest.mark.parametrize("text", UNDEFENDED)
def test_a_mean_is_led_away_by_lies_but_never_overflows(text):
    for dtype in DTYPES:
        x = scattered(N, D, dtype=dtype)
        x[3] = 1e6
        assert (abs(run(text, x, F)) > 1000).all()
        for lie in lies(dtype):
            x[[3, 7]] = lie
            assert np.isfinite(run(text, x, F)).all()


@pytest.mark.parametrize("text", EVERY)
def test_rows_that_agree_give_their_common_value_at_any_size(text):
    for dtype in DTYPES:
        for value in (0, 1.5, np.finfo(dtype).max, -np.finfo(dtype).max):
            expected = value
            if text.startswith("clip("):
                expected = np.clip(value, -4000 / D**0.5, 4000 / D**0.5)
            np.testing.assert_allclose(run(text, np.full((N, D), value, dtype), F), expected, rtol=1e-5)


@pytest.mark.parametrize("text", [text for text in EVERY if "(" not in text])
def test_scaling_the_rows_scales_the_result(text):
    for dtype, power in ((np.float32, 100), (np.float64, 900)):
        x = scattered(N, D, dtype=dtype)
        expected = run(text, x, F)
        for scale in (dtype(2.0**power), dtype(2.0**-power)):
            np.testing.assert_allclose(run(text, x * scale, F) / scale, expected, atol=1e-5)


@pytest.mark.parametrize("text", [text for text in EVERY if not text.startswith(("clip(", "arc", "cge"))])
def test_float32_rows_of_1000_give_what_the_same_rows_give_around_zero(text):
    """A raw Gram matrix loses these distances altogether. Rules built on lengths depend on the origin."""
    x = (1000 + 0.01 * scattered(N, D)).astype(np.float32)
    x[[3, 7]] += np.float32([[0.2], [-1]])
    expected = run(text, x.astype(np.float64) - 1000, F)
    # float32 has steps of 6e-5 here.
    np.testing.assert_allclose(run(text, x, F).astype(np.float64) - 1000, expected, atol=5e-4)


@pytest.mark.parametrize("text", [text for text in EVERY if not is_random(text)])
def test_the_order_of_the_rows_does_not_matter(text):
    x = scattered(N, D)
    if text == "mda":
        # Subsets often share their widest pair and so tie, unless f rows stand apart.
        x[[3, 7]] += 5
    # monna trusts the first row.
    order = [0, *np.random.default_rng(2).permutation(range(1, N))] if text == "monna" else np.arange(N)[::-1]
    np.testing.assert_allclose(run(text, x[order], F), run(text, x, F), atol=1e-7)


@pytest.mark.parametrize("text", [text for text in EVERY if is_random(text) and text != "bucketing+mean"])
def test_a_random_stage_follows_its_generator_and_has_no_fixed_default(text):
    x, aggregator = scattered(41, D), Aggregator.parse(text)
    assert np.array_equal(run(text, x, F), run(text, x, F))
    assert not np.array_equal(run(text, x, F), aggregator(x, F, np.random.default_rng(1)))
    assert len({aggregator(x, F).tobytes() for _ in range(5)}) > 1


@pytest.mark.parametrize("text", EVERY)
def test_it_works_on_the_fewest_rows_it_asks_for_and_refuses_one_less(text):
    for f in (0, 1, 3):
        needed = Aggregator.parse(text).needed(f)
        for d in (1, 5):
            assert np.isfinite(run(text, scattered(needed, d), f)).all()
        with pytest.raises(UsageError, match=f"f = {f} needs at least {needed} agents? for"):
            run(text, scattered(needed - 1, 5), f)

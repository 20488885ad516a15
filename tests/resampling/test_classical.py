"""The classical schemes against exact integers."""

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from support import SIZES, FixedBits, any_weights, bell, holed, offspring

import clresample as clr

EXACT = {
    "systematic": (clr.Systematic(), reference.systematic, lambda size: 1),
    "stratified": (clr.Stratified(), reference.stratified, lambda size: 1 + -(-size // 4)),
    "multinomial": (clr.Multinomial(), reference.multinomial, lambda size: 1 + -(-size // 4)),
    "independent": (clr.Multinomial(sorted=False), reference.independent, lambda m: -(-m // 2)),
}
each_scheme = pytest.mark.parametrize("name", EXACT)
each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def assert_exact(name, weights, size, seed):
    scheme, exact, blocks = EXACT[name]
    rows = np.atleast_2d(weights)
    words = reference.philox(seed, 4 * blocks(size) * len(rows)).reshape(len(rows), -1)
    found = np.atleast_2d(clr.resample(weights, scheme, size, rng=seed))
    assert found.dtype == np.int32
    for row, own_words, ancestors in zip(rows, words, found, strict=True):
        np.testing.assert_array_equal(ancestors, exact(row, size, own_words))


@pytest.mark.core
@each_scheme
def test_both_sides_of_every_boundary(layout, name):
    for n in SIZES:
        assert_exact(name, holed(n, seed=n), n, n)
        assert_exact(name, holed(300, seed=n), n, n)


@pytest.mark.core
@each_scheme
@pytest.mark.parametrize(("n", "size"), [(70_001, 70_001), (100_000, 9), (5, 100_000)])
def test_rows_shared_by_several_teams(layout, name, n, size):
    assert_exact(name, holed(n), size, 1)


@each_scheme
@each_dtype
def test_skewed_weights(layout, name, dtype):
    rng = np.random.default_rng(0)
    assert_exact(name, np.exp(12 * rng.standard_normal(40_000)).astype(dtype), 40_000, 2)
    assert_exact(name, (rng.random(40_000) < 1e-3).astype(dtype), 40_000, 3)
    assert_exact(name, np.ones(4096, dtype), 4096, 4)


@each_scheme
def test_batches(layout, name):
    assert_exact(name, holed((37, 130)), 99, 5)
    assert_exact(name, holed((2, 35_000)), 35_000, 6)


@each_scheme
@each_dtype
@given(data=st.data(), size=st.integers(1, 700), seed=st.integers(0, 2**64 - 1))
def test_any_weights(layout, name, dtype, data, size, seed):
    assert_exact(name, data.draw(any_weights(dtype)), size, seed)


@each_scheme
def test_xorwow_feeds_the_same_rule(layout, name):
    scheme, exact, blocks = EXACT[name]
    weights = holed(1000)
    words = clr.random.XORWOW(9).random_raw(4 * blocks(1000)).get()
    found = clr.resample(weights, scheme, rng=clr.random.Generator(clr.random.XORWOW(9)))
    np.testing.assert_array_equal(found, exact(weights, 1000, words))


@each_scheme
@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_zero_weights_under_extreme_uniforms(layout, name, word):
    for run in 1, 300, 1024:
        gap = np.zeros(run)
        for body in np.ones(4), np.full(10, 0.1), bell(700):
            weights = np.concatenate([gap, body, gap, body, gap]).astype(np.float32)
            for size in 1, 2 * len(body), len(weights):
                ancestors = clr.resample(weights, EXACT[name][0], size, rng=FixedBits(word))
                assert ancestors.min() >= 0
                assert weights[ancestors].all()


@pytest.mark.parametrize("word", [0, 1, 2**31, 2**32 - 1])
def test_systematic_at_exact_ties(layout, word):
    for weights in np.ones(3000), np.arange(3000) % 3:
        found = clr.resample(weights.astype(np.float32), rng=FixedBits(word))
        np.testing.assert_array_equal(found, reference.systematic(weights, 3000, [word] * 2))


@each_scheme
def test_total_that_rounds_below_one(layout, name):
    weights = np.append(np.full(41, 1 / 41, np.float32), np.float32(0))
    assert np.cumsum(weights)[-1] < 1
    assert clr.resample(weights, EXACT[name][0], 10_000, rng=FixedBits(2**32 - 1)).max() == 40


def test_float32_above_two_to_the_24(layout):
    n = 2**24 + 4099
    weights = bell(n)
    counts = offspring(clr.resample(weights, rng=1), n)
    assert abs(counts - n * weights.astype(float) / weights.sum(dtype=float)).max() < 1


@each_scheme
def test_no_bias_above_two_to_the_24(name):
    # A float32 uniform or sum could reach only every other particle here.
    ancestors = clr.resample(np.ones(2**25, np.float32), EXACT[name][0], 2**16 + 1, rng=1)
    assert abs(np.mean(ancestors[ancestors > 2**24] % 2) - 0.5) < 5 * 0.5 / 2**7.5


@each_dtype
@given(
    octaves=st.lists(
        st.sampled_from([-140, -127, -60, -1, 0, 0, 0, 1, 70]), min_size=1, max_size=9
    ),
    seed=st.integers(0, 2**32),
)
def test_tiles_whose_largest_weights_are_in_the_same_octave_or_not(dtype, octaves, seed):
    """A CPU sums a tile before it knows the row's largest weight, if the tiles before agree."""
    scales = np.repeat(2.0 ** np.array(octaves), 256)
    weights = (np.random.default_rng(seed).random(len(scales)) * scales).astype(dtype)
    assert_exact("systematic", weights, 1500, seed)

"""The laws of the samplers, against SciPy."""

import numpy as np
import pytest
import reference
import reference_samplers
from scipy import special, stats
from support import FALSE_ALARM, follows, holed, to_device

import clresample as clr
from clresample.random import XORWOW, Generator, Philox

N = 200_000


@pytest.fixture(params=[(Philox, "f4"), (XORWOW, "f4"), (Philox, "f8"), (XORWOW, "f8")], ids=str)
def setting(request):
    kind, dtype = request.param
    return Generator(kind(11)), np.dtype(dtype)


def test_the_test_catches_slightly_wrong_samplers():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(N)
    assert follows(x, stats.norm.cdf)
    assert not follows(np.clip(x, -3.5, 3.5), stats.norm.cdf)
    # Marsaglia and Tsang's proposal at shape 2, with no rejection.
    assert not follows(5 / 3 * (1 + x / 15**0.5) ** 3, stats.gamma(2).cdf)


@pytest.mark.core
def test_plain_distributions(setting):
    rng, dtype = setting
    assert rng.random(3, dtype).dtype == dtype
    assert follows(rng.random(N, dtype).get(), stats.uniform.cdf)
    assert follows(rng.standard_exponential(N, dtype).get(), stats.expon.cdf)
    assert follows(rng.normal(3, 2, N, dtype).get(), stats.norm(3, 2).cdf)
    x = rng.standard_normal(N, dtype).get()
    for lag in 1, 64, 128, 4096:  # the two normals of a pair lie a turn's width apart
        pairs = x[: N // (2 * lag) * 2 * lag].reshape(-1, 2, lag).astype(float)
        assert follows((pairs**2).sum(axis=1), stats.chi2(2).cdf)


@pytest.mark.core
def test_gamma(setting):
    rng, dtype = setting
    for shape in 0.2, 0.999, 1, 2, 37.5, 1e4, 1e8:
        assert follows(rng.gamma(shape, 3, N, dtype).get(), stats.gamma(shape, scale=3).cdf), shape


@pytest.mark.parametrize("dtype, words", [("f4", 4), ("f8", 8)])
def test_the_bounds_decide_a_gamma_proposal_as_its_logarithms_would(dtype, words):
    for shape in 1, 1.5, 4:
        found = Generator(Philox(5)).gamma(shape, 1, 50_000, dtype).get()
        units = reference_samplers.Units("philox", 5, 64)
        expected = reference_samplers.gamma(units, 50_000, shape, 1, words)
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def loggamma_cdf(x, shape):
    with np.errstate(over="ignore"):
        tiny = np.exp(shape * x - special.gammaln(shape + 1))
    return np.where(x < -50, tiny, special.gammainc(shape, np.exp(x)))


def test_loggamma(setting):
    rng, dtype = setting
    for shape in 1e-6, 1e-3, 0.5, 3, 1e4:
        assert follows(rng.loggamma(shape, N, dtype).get(), lambda x, a=shape: loggamma_cdf(x, a))


def test_gamma_at_the_least_shape(setting):
    rng, dtype = setting
    x = rng.standard_gamma(1e-6, 2**22, dtype).get()
    for level in 1e-30, 1e-3:
        chance = stats.gamma(1e-6).sf(level)
        assert stats.binomtest(int((x > level).sum()), len(x), chance).pvalue > FALSE_ALARM


@pytest.mark.parametrize("kind", [Philox, XORWOW])
def test_a_shape_for_each_draw(kind):
    shapes = np.exp(np.random.default_rng(0).uniform(-1.5, 9, N)).astype(np.float32)
    x = Generator(kind(1)).standard_gamma(to_device(shapes)).get()
    assert follows(x, stats.gamma(shapes.astype(float)).cdf)


def test_beta(setting):
    rng, dtype = setting
    for a, b in (0.3, 2), (1, 1), (2, 5), (1e4, 3e4):
        assert follows(rng.beta(a, b, N, dtype).get(), stats.beta(a, b).cdf)
    x = rng.beta(1e-4, 3e-4, N, dtype).get()
    assert np.all((x >= 0) & (x <= 1))
    assert stats.binomtest(int((x > 0.5).sum()), N, 0.25).pvalue > FALSE_ALARM


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_dirichlet(dtype):
    rng = clr.random.default_rng(1)
    alpha = np.array([0.5, 0, 2, 7])
    x = rng.dirichlet(alpha, 50_000, dtype).get()
    assert not x[:, 1].any()
    assert all(follows(x[:, k], stats.beta(alpha[k], 9.5 - alpha[k]).cdf) for k in (0, 2, 3))
    for length in 3, 300:
        x = rng.dirichlet(np.full(length, 1e-4), 2000, dtype).get()
        np.testing.assert_allclose(x.sum(axis=1), 1, rtol=1e-5)
        assert stats.chisquare(np.bincount(x.argmax(axis=1) % 3)).pvalue > FALSE_ALARM
    rows = np.random.default_rng(0).uniform(0.5, 5, (20_000, 3))
    x = rng.dirichlet(rows, dtype=dtype).get()
    assert follows(x[:, 0], stats.beta(rows[:, 0], rows[:, 1:].sum(axis=1)).cdf)


def test_sorted_uniform(setting):
    rng, dtype = setting
    x = rng.sorted_uniform(N, dtype).get()
    assert x[0] >= 0 and x[-1] < 1 and np.all(np.diff(x) >= 0)
    assert follows(x, stats.uniform.cdf)
    rows = rng.sorted_uniform((20_000, 4), dtype).get()
    assert all(follows(rows[:, k], stats.beta(k + 1, 4 - k).cdf) for k in range(4))


@pytest.mark.parametrize("kind", [Philox, XORWOW])
def test_integers_have_no_modulo_bias(kind):
    rng = Generator(kind(1))
    # With three quarters of the range, a remainder or a bare product doubles a third of the values.
    x = rng.integers(0, 3 * 2**62, N, np.uint64).get()
    for classes in x % 3, x >> 62:
        assert stats.chisquare(np.bincount(classes.astype(int))).pvalue > FALSE_ALARM
    small = rng.integers(-3, 4, N).get()
    assert (small.min(), small.max(), small.dtype) == (-3, 3, np.int64)
    assert stats.chisquare(np.bincount(small + 3)).pvalue > FALSE_ALARM


@pytest.mark.parametrize("make", [lambda: Philox(1), lambda: XORWOW(1, streams=37)])
def test_variates_do_not_depend_on_the_layout(monkeypatch, make):
    def draw(layout):
        monkeypatch.setenv("CLRESAMPLE_LAYOUT", layout)
        rng, shapes = Generator(make()), np.linspace(0, 3, 20_001)
        return [
            rng.random(1001).get(),
            rng.normal(1, 2, 1001).get(),
            rng.standard_gamma(shapes).get(),
            rng.gamma(0.5, 2, 5001, "f8").get(),
            rng.beta(0.5, 2, 5001).get(),
            rng.sorted_uniform(5001).get(),
            rng.integers(0, 3 * 2**62, 5001, np.uint64).get(),
        ]

    for ours, theirs in zip(draw("cpu"), draw("gpu"), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("block", [2**32 - 21, 2**64 - 21, 2**96 - 21, 2**128 - 21])
def test_a_counter_carries_within_a_vector(layout, block):
    def fresh():
        return Generator(Philox(7).advance(4 * block))

    counters = [(block + k) % 2**128 for k in range(256)]
    words = np.concatenate([reference.philox(7, 4, each) for each in counters])
    by_unit = fresh().random(1024).get().reshape(4, 4, 64).swapaxes(1, 2)
    np.testing.assert_array_equal(by_unit.ravel(), (words >> 8) / 2**24)
    weights = holed(999)
    expected = reference.multinomial(weights, 999, words)
    np.testing.assert_array_equal(clr.resample(weights, "multinomial", rng=fresh()), expected)

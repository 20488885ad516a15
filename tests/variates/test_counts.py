"""Poisson, binomial and negative binomial variates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import stats
from support import FALSE_ALARM, counts_follow, to_device

from clresample.random import XORWOW, Generator, default_rng

N = 2**19
# The walk from 0 ends at a mean of 10, and float32 arithmetic at 2^16.
MEANS = [0.01, 3, 9.99, 10, 16, 100, 2**16 - 1, 2**16 + 1, 1e9]


@pytest.mark.parametrize("mean", MEANS)
def test_the_laws(mean):
    rng = default_rng(1)
    assert counts_follow(rng.poisson(mean, N), stats.poisson(mean))
    for n in int(2.5 * mean) + 1, int(1000 * mean) + 50:
        for p in mean / n, 1 - mean / n:
            assert counts_follow(rng.binomial(n, p, N), stats.binom(n, p))
    for k in 0.3, 10:
        p = k / (k + mean)
        assert counts_follow(rng.negative_binomial(k, p, N), stats.nbinom(k, p))


def test_that_would_catch_a_normal_approximation():
    normal = np.random.default_rng(0).normal(100, 10, N)
    assert not counts_follow(np.rint(normal), stats.poisson(100))


def test_a_tiny_mean_keeps_its_chance():
    rng, n = default_rng(2), 2**23
    for draw in lambda: rng.poisson(1e-6, n), lambda: rng.binomial(1000, 1e-9, n):
        total = sum(int(draw().get().sum()) for _ in range(4))
        assert stats.binomtest(total, 4 * n, 1e-6).pvalue > FALSE_ALARM


def test_parameters_for_each_draw_on_either_generator():
    means = np.array([2.0, 50, 1e6])
    for rng in default_rng(3), Generator(XORWOW(3)):
        found = rng.poisson(to_device(means), (2**16, 3)).get()
        assert found.dtype == np.int64
        for column, mean in zip(found.T, means, strict=True):
            assert counts_follow(column, stats.poisson(mean))


@pytest.mark.slow
def test_the_layout_and_the_dtype_change_no_count(monkeypatch):
    n, found = np.arange(5000) ** 2, []
    for layout, dtype in ("cpu", np.int64), ("gpu", np.int64), ("cpu", np.int32):
        monkeypatch.setenv("CLRESAMPLE_LAYOUT", layout)
        found.append(default_rng(4).binomial(n, 0.01, dtype=dtype).get())
    assert_array_equal(found[1:], found[:-1])


@given(st.integers(0, 2**50), st.floats(0, 1))
def test_a_binomial_stays_in_its_support(n, p):
    found = default_rng(5).binomial(n, p, 40).get()
    assert np.all(abs(found - n * p) <= 8 * np.sqrt(n * p * (1 - p)) + 8 * (0 < p < 1) + n / 2**52)
    assert np.all((found >= 0) & (found <= n))


@pytest.mark.parametrize(
    "draw, kind, words",
    [
        (lambda rng: rng.poisson([1, -1]), ValueError, "lam is -1"),
        (lambda rng: rng.poisson(np.nan), ValueError, "lam is NaN"),
        (lambda rng: rng.poisson(1e17), ValueError, "too large"),
        (lambda rng: rng.poisson(1e10, dtype=np.int32), ValueError, "too large for int32"),
        (lambda rng: rng.poisson(1, dtype=np.float32), TypeError, "int64 or int32"),
        (lambda rng: rng.binomial(2.5, 0.5), TypeError, "whole numbers"),
        (lambda rng: rng.binomial(3, 1.5), ValueError, "p is 1.5"),
        (lambda rng: rng.negative_binomial(3, 0), ValueError, "p is 0"),
    ],
)
def test_bad_parameters(draw, kind, words):
    with pytest.raises(kind, match=words):
        draw(default_rng(1))


def test_a_device_without_fp64(modest_queue):
    rng = default_rng(6, queue=modest_queue)
    assert counts_follow(rng.poisson(1e6, 2**17), stats.poisson(1e6))
    with pytest.raises(ValueError, match="without fp64"):
        rng.poisson(1e9)

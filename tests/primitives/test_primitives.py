"""Scans, reductions and `gather`."""

from fractions import Fraction
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special
from support import SIZES, any_weights, bell, holed, logs, to_device

import clresample as clr

each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_integer_cumsum_wraps_like_numpy(layout, dtype):
    limits = np.iinfo(dtype)
    for shape in [*SIZES, 100_001, (3, 2, 700)]:
        x = np.random.default_rng(0).integers(limits.min, limits.max, shape, dtype)
        sums = np.cumsum(x, axis=-1, dtype=dtype)
        np.testing.assert_array_equal(clr.cumsum(x), sums, strict=True)
        np.testing.assert_array_equal(clr.cumsum(x, exclusive=True), sums - x)
        np.testing.assert_array_equal(clr.adjacent_difference(sums), x, strict=True)


def assert_close_sums(x):
    sums = clr.cumsum(x)
    exact = list(accumulate(Fraction(float(each)) for each in x))
    worst = max(abs(Fraction(float(a)) - b) for a, b in zip(sums, exact, strict=True))
    assert sums.dtype == x.dtype
    assert worst <= 2 * float(np.spacing(x.dtype.type(float(exact[-1]))))
    assert np.all(np.diff(sums) >= 0)
    np.testing.assert_array_equal(clr.cumsum(x, exclusive=True), np.append(0, sums[:-1]))


@pytest.mark.core
@each_dtype
def test_float_cumsum(layout, dtype):
    for n in [*SIZES[::2], 50_000]:
        assert_close_sums(holed(n, dtype) ** 9)
    signed = np.random.default_rng(0).standard_normal((2, 5000)).astype(dtype)
    exact = np.cumsum(signed, axis=1, dtype=np.longdouble)
    np.testing.assert_allclose(clr.cumsum(signed), exact, atol=500 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(
        clr.adjacent_difference(signed), np.diff(signed, prepend=dtype(0))
    )


@each_dtype
@given(data=st.data())
def test_cumsum_of_any_non_negative_floats(layout, dtype, data):
    assert_close_sums(data.draw(any_weights(dtype)) / dtype(2048))


def test_cumsum_in_place_and_of_nothing(layout):
    x = to_device(np.arange(70_000, dtype=np.int32) % 7)
    expected = np.cumsum(x.get())
    assert clr.cumsum(x, out=x) is x
    np.testing.assert_array_equal(x.get(), expected)
    assert clr.cumsum(np.zeros((2, 0))).shape == clr.adjacent_difference(np.zeros((2, 0))).shape
    assert clr.cumsum(np.full(3, 200, np.uint8)).tolist() == [200, 400, 600]


def test_cumsum_refuses_what_is_not_finite(layout):
    with pytest.raises(ValueError, match="-inf at index 1 of row 1"):
        clr.cumsum(np.array([[1, 2], [3, -np.inf]], np.float32))


@pytest.mark.core
@each_dtype
@pytest.mark.parametrize("shape", [1, 1025, 70_000, (5, 321)])
def test_reductions(layout, dtype, shape):
    weights = holed(shape, dtype)
    log_weights, close = logs(weights) - dtype(7), 20 * np.finfo(dtype).eps
    wide_logs = log_weights.astype(float)
    np.testing.assert_allclose(clr.logsumexp(log_weights), special.logsumexp(wide_logs, -1), close)
    for given_, log, linear in (weights, False, weights), (log_weights, True, np.exp(wide_logs)):
        shares = linear.astype(float) / linear.sum(axis=-1, keepdims=True, dtype=float)
        np.testing.assert_allclose(clr.ess(given_, log=log), 1 / (shares**2).sum(axis=-1), close)
        np.testing.assert_allclose(clr.normalize(given_, log=log), shares, close)


def test_what_reductions_return(layout):
    weights = to_device(bell((2, 10)))
    assert type(clr.ess(weights[0])) is type(clr.logsumexp(weights[0])) is float
    np.testing.assert_allclose(clr.ess(weights).get(), clr.ess(weights.get()))
    assert clr.ess(np.full(100, 3e38, np.float32)) == pytest.approx(100)
    assert clr.normalize(np.array([1e-45, 1e-45], np.float32)).tolist() == [0.5, 0.5]
    assert clr.logsumexp(np.array([-1e30, -np.inf], np.float32)) == np.float32(-1e30)
    for function in clr.ess, clr.normalize, clr.logsumexp:
        with pytest.raises(ValueError, match="index 1 is NaN"):
            function(np.array([1, np.nan], np.float32))


@pytest.mark.core
@pytest.mark.parametrize(
    ("dtype", "trailing"),
    [("f4", ()), ("f4", (3,)), ("c16", (2, 5)), ("i1,f8", ()), ("M8[s]", (90,)), ("?", (3,))],
)
def test_gather(layout, dtype, trailing):
    rng = np.random.default_rng(0)
    particles = rng.integers(0, 100, (700, *trailing)).astype(dtype)
    for ancestors in rng.integers(0, 700, 20_001, np.int32), np.zeros(0, np.int32):
        np.testing.assert_array_equal(
            clr.gather(particles, ancestors), particles[ancestors], strict=True
        )


@given(ancestors=arrays(np.int32, (3, 50), elements=st.integers(0, 8)))
def test_gather_by_rows(layout, ancestors):
    particles = bell((3, 9, 3))
    found = clr.gather(to_device(particles), to_device(ancestors)).get()
    np.testing.assert_array_equal(found, np.take_along_axis(particles, ancestors[..., None], 1))


def test_gather_onto_its_source(layout):
    particles = to_device(np.arange(5000, dtype=np.float32))
    clr.gather(particles, np.arange(5000)[::-1], out=particles)
    np.testing.assert_array_equal(particles.get(), np.arange(5000)[::-1])


@pytest.mark.parametrize("index", [-1, 3, 2**32 + 1, -(2**63)])
def test_gather_out_of_range(layout, index):
    out = np.zeros(2, np.float32)
    with pytest.raises(ValueError, match=f"at index 1 is {index}"):
        clr.gather(bell(3), [0, index], out=out)
    assert not out.any()


def test_gather_refuses_other_types():
    with pytest.raises(TypeError, match="integers"):
        clr.gather([1, 2], [0.0])
    with pytest.raises(TypeError, match="dtype object"):
        clr.gather([{}, {}], [0])
    with pytest.raises(ValueError, match="ravel"):
        clr.gather(np.ones((3, 2)), [[0], [1]])

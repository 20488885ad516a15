"""Extreme bits, and the arguments of the samplers."""

import itertools

import numpy as np
import pyopencl as cl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import to_device

import clresample as clr
from clresample._runtime.arrays import UINT32, View
from clresample._runtime.queues import runtime_for
from clresample.random import XORWOW, Generator

WORD = 2**32 - 1


def state_giving(words, after):
    """A XORWOW state whose outputs, after so many others, are these five words."""
    v = [word - 362437 * (after + k + 1) & WORD for k, word in enumerate(words)]
    for _ in range(after + 5):
        t = (v[4] ^ v[3] ^ v[3] << 4) & WORD
        for shift in 1, 2, 4, 8, 16:
            t = (t ^ t << shift) & WORD
        for shift in 2, 4, 8, 16:
            t ^= t >> shift
        v = [t, *v[:4]]
    return [*v, 0]


def extreme_generator():
    """Its 128 streams have every run of five words that are all zeros or all ones, early on."""
    runs = itertools.product(range(4), itertools.product([0, WORD], repeat=5))
    states = np.array([state_giving(words, after) for after, words in runs], np.uint32).T
    bits = XORWOW(0, streams=128)
    bits._engine.cache = clr.default_queue().context, View(to_device(states).data, 0, UINT32), []
    return Generator(bits)


def test_the_extreme_generator_is_extreme():
    words = extreme_generator().bit_generator.random_raw((8, 128)).get()
    assert not words[:5, 0].any()
    assert np.all(words[3:, 127] == WORD)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_extreme_bits(dtype):
    u = extreme_generator().random(1024, dtype).get()
    assert (u.min(), u.max()) == (0, 1 - np.finfo(dtype).epsneg)
    assert 6.5 < abs(extreme_generator().standard_normal(1024, dtype).get()).max() < 9
    e = extreme_generator().standard_exponential(1024, dtype).get()
    assert e.min() >= 0
    assert 21 < e.max() < 37
    assert extreme_generator().sorted_uniform((1024, 1), dtype).get().max() < 1
    for shape in 1e-6, 1e-4, 1, 1e8:
        assert np.isfinite(extreme_generator().loggamma(shape, 1024, dtype).get()).all()
        x = extreme_generator().standard_gamma(shape, 1024, dtype).get()
        assert np.all((x >= 0) & (x < np.inf))
        x = extreme_generator().beta(shape, shape, 1024, dtype).get()
        assert np.all((x >= 0) & (x <= 1))
        x = extreme_generator().dirichlet([shape] * 2, 512, dtype).get()
        np.testing.assert_allclose(x.sum(axis=1), 1, rtol=1e-6)


def test_shape_zero(layout):
    rng = clr.random.default_rng(1)
    assert not rng.standard_gamma(0, 1000).get().any()
    assert (rng.standard_gamma([0.0, 50.0]).get() > 0).tolist() == [False, True]
    assert np.all(rng.loggamma(0, 10).get() == -np.inf)


@given(shape=st.floats(0, 2.0**120, width=32), seed=st.integers(0, 2**64 - 1))
def test_any_shape_ends_with_a_number(shape, seed):
    x = clr.random.default_rng(seed).standard_gamma(shape, 500).get()
    assert np.all((x >= 0) & (x < np.inf))


@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
def test_bad_parameters(layout, value):
    rng = clr.random.default_rng(1)
    values = np.ones(5000, np.float32)
    values[4001] = value
    for given_, where in (
        (value, ""),
        (values, " at index 4001"),
        (to_device(values), " at index 4001"),
    ):
        with pytest.raises(ValueError, match=f"shape is .*{where}. It must be finite"):
            rng.standard_gamma(given_)
    for draw in (
        lambda: rng.gamma(1, value),
        lambda: rng.normal(0, value),
        lambda: rng.beta(1, value),
    ):
        with pytest.raises(ValueError, match="It must be finite"):
            draw()
    with pytest.raises(ValueError, match=r"alpha is .* at index 4001"):
        rng.dirichlet(to_device(values))


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda rng: rng.beta(0, 1), ValueError, "a is 0"),
        (lambda rng: rng.dirichlet([[1, 1], [0, 0]]), ValueError, "all 0 at index 1"),
        (lambda rng: rng.dirichlet(1.0), ValueError, "vector"),
        (lambda rng: rng.gamma([1, 2], size=3), ValueError, "broadcast"),
        (lambda rng: rng.gamma(1j), TypeError, "complex"),
        (lambda rng: rng.random(2.5), TypeError, "integer"),
        (lambda rng: rng.random(3, np.int32), TypeError, "float32 or float64"),
        (lambda rng: rng.random(3, out=np.zeros(4, "f4")), ValueError, "shape"),
        (lambda rng: rng.random(2**50), MemoryError, "at most"),
        (lambda rng: rng.integers(3, 3), ValueError, "empty"),
        (lambda rng: rng.integers(0, to_device(np.array([1, 0]))), ValueError, "index 1"),
        (lambda rng: rng.integers(0, 257, dtype=np.uint8), ValueError, "exceeds uint8"),
        (lambda rng: rng.integers(0.5, 3), TypeError, "integers"),
        (lambda rng: Generator(np.random.PCG64()), TypeError, "default_rng"),
    ],
)
def test_bad_arguments(draw, error, message):
    with pytest.raises(error, match=message):
        draw(clr.random.default_rng(1))


def test_broadcasting_and_out(layout):
    rng = clr.random.default_rng(1)
    shape, scale = np.array([1e8, 2e8, 3e8])[:, None], np.arange(1, 38)
    found = rng.gamma(shape, to_device(scale), (2, 3, 37)).get()
    np.testing.assert_allclose(found, np.broadcast_to(shape * scale, (2, 3, 37)), rtol=1e-3)
    out = np.zeros((4, 6), np.float32)[:, ::2]
    assert clr.random.default_rng(2).random(out=out) is out
    np.testing.assert_array_equal(out, clr.random.default_rng(2).random((4, 3)).get())
    assert (rng.random().shape, rng.random((0, 3)).shape) == ((), (0, 3))


def test_integer_bounds():
    rng = clr.random.default_rng(1)
    assert set(rng.integers(254, 256, 99, np.uint8).get()) == {254, 255}
    assert set(rng.integers(0, 1, 99, bool, endpoint=True).get()) == {False, True}
    assert rng.integers(0, 2**64, 99, np.uint64).get().max() > 2**63
    assert rng.integers(-(2**63), 2**63, 99).get().min() < -(2**62)
    assert rng.integers([5, -7], [6, -6]).get().tolist() == [5, -7]


@pytest.mark.parametrize("kind", [clr.random.Philox, XORWOW])
def test_gamma_needs_no_memory_that_grows(kind, queue):
    own = cl.CommandQueue(queue.context)
    out = to_device(np.zeros(2**20, np.float32), own)
    Generator(kind(1)).gamma(2.0, out=out)
    assert runtime_for(own).pool.nbytes < 4096

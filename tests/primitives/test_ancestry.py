"""Offspring, ancestors, and propagation in place."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SIZES, bell, offspring, permuted, to_device

import clresample as clr


def assert_conversions(ancestors):
    counts = offspring(ancestors, len(ancestors))
    np.testing.assert_array_equal(clr.to_offspring(ancestors), counts)
    counts = counts.astype(ancestors.dtype)
    np.testing.assert_array_equal(clr.to_ancestors(counts), np.sort(ancestors))
    running = np.cumsum(counts, dtype=counts.dtype)
    np.testing.assert_array_equal(clr.to_ancestors(running, cumulative=True), np.sort(ancestors))
    np.testing.assert_array_equal(clr.permute(ancestors), permuted(ancestors))


@pytest.mark.core
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_conversions(layout, dtype):
    for n in [*SIZES, 150_001]:
        drawn = np.random.default_rng(n).integers(0, n, n, dtype)
        chain = np.minimum(np.arange(1, n + 1, dtype=dtype), n - 1)
        for ancestors in drawn, np.sort(drawn), chain, drawn * 0 + n // 2, np.sort(drawn % 3):
            assert_conversions(ancestors)


@given(data=st.data(), n=st.integers(1, 100))
def test_any_ancestors(layout, data, n):
    indices = data.draw(st.lists(st.integers(0, n - 1), min_size=n, max_size=n))
    assert_conversions(np.array(indices, np.int32))


def test_batches_and_other_sizes(layout):
    ancestors = np.random.default_rng(0).integers(0, 50, (4, 700), np.int32)
    counts = clr.to_offspring(to_device(ancestors), 53)
    np.testing.assert_array_equal(counts.get(), offspring(ancestors, 53))
    np.testing.assert_array_equal(clr.to_ancestors(counts).get(), np.sort(ancestors))
    np.testing.assert_array_equal(clr.permute(ancestors), [permuted(row) for row in ancestors])
    assert clr.to_offspring([], 2).tolist() == [0, 0]
    assert clr.to_ancestors([0, 0]).size == clr.to_ancestors([]).size == clr.permute([]).size == 0


@pytest.mark.parametrize("index", [-1, 3, 2**32])
def test_out_of_range(layout, index):
    for function in clr.to_offspring, clr.permute, lambda a: clr.gather_inplace(bell(3), a):
        with pytest.raises(ValueError, match=f"at index 1 is {index}, which is out of range"):
            function([0, index, 2])
    assert clr.permute(to_device([0, index, 2]), check=False).get().tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("counts", "cumulative", "message"),
    [
        ([2, -1, 2], False, "index 1 is -1"),
        ([2, 1, 3], True, "index 1 is 1.*never fall"),
        ([-1, 1, 3], True, "index 0 is -1"),
        ([2**30, 2**30], False, r"2\^31 - 1"),
        ([2**32 + 1, 1], False, r"2\^31 - 1"),
        ([[1, 1], [1, 2]], False, "Row 1 has 3"),
    ],
)
def test_bad_offspring(layout, counts, cumulative, message):
    with pytest.raises(ValueError, match=message):
        clr.to_ancestors(counts, cumulative=cumulative)


@pytest.mark.parametrize("trailing", [(), (3,)])
def test_gather_inplace(layout, trailing):
    n = 70_001
    ancestors = clr.permute(clr.resample(bell(n), rng=1))
    particles = bell((n, *trailing))
    expected = particles[ancestors]
    wide = np.repeat(particles, 2, axis=0)
    for array in particles.copy(), wide.copy()[::2], to_device(particles), to_device(wide)[::2]:
        assert clr.gather_inplace(array, ancestors) is array
        found = clr.gather(array, np.arange(n, dtype=np.int32))
        np.testing.assert_array_equal(getattr(found, "get", found.copy)(), expected)


def test_gather_inplace_on_a_device_with_its_own_memory(modest_queue):
    particles = np.float32([10, 11, 12])
    clr.gather_inplace(particles, np.int32([0, 0, 2]), queue=modest_queue)
    assert particles.tolist() == [10, 10, 12]


def test_gather_inplace_refuses_and_moves_nothing(layout):
    particles = bell((2, 3))
    with pytest.raises(ValueError, match=r"index 0 of row 1 .* permute"):
        clr.gather_inplace(particles, np.int32([[0, 0, 0], [1, 2, 2]]))
    np.testing.assert_array_equal(particles, bell((2, 3)))
    with pytest.raises(ValueError, match="one ancestor each"):
        clr.gather_inplace(particles, [0])
    with pytest.raises(TypeError, match="list"):
        clr.gather_inplace([1, 2], [0, 1])

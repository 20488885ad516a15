"""`resample`, `redistribute` and the global sums, against one device."""

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import special
from sharding import LAST, RANK, SIZE, WORLD, Metered, even, shard
from support import any_weights, ess, holed, logs, to_device

import clresample as clr
from clresample import distributed

SCHEMES = ["systematic", "stratified", "multinomial"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_any_split_gives_the_ancestors_of_one_device(scheme, layout):
    for seed, n in enumerate([1, 2, 5, 257, 1024, 3001, 3001, 70_001]):
        w, own = holed(n, seed=seed), shard(n, seed)
        w[: n // 2 * (seed % 2)] = 0
        found = distributed.resample(w[own], WORLD, scheme, rng=seed)
        assert found.dtype == np.int64
        assert_array_equal(found, clr.resample(w, scheme, rng=seed)[own])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_one_particle_holding_everything_goes_once_to_each_rank(scheme):
    w, comm = np.zeros(6000, "f4"), Metered(WORLD)
    w[-2] = 1e-40
    assert_array_equal(distributed.resample(w[even(6000)], comm, scheme, rng=1), 5998)
    assert comm.rows.total() == (SIZE - 1) * (RANK == LAST)
    assert comm.largest_shared < 200


@settings(max_examples=15)
@given(any_weights(np.float32, 60), st.integers(0, 99), st.sampled_from(SCHEMES))
def test_any_weights(w, seed, scheme):
    own = shard(len(w), seed)
    expected = getattr(reference, scheme)(w, len(w), reference.philox(seed, len(w) + 8))
    assert_array_equal(distributed.resample(w[own], WORLD, scheme, rng=seed), expected[own])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_generator_advances_as_on_one_device(scheme):
    w, own = holed(999), shard(999, 3)
    for kind in clr.random.Philox, clr.random.XORWOW:
        ours, theirs = kind(5).advance(3), kind(5).advance(3)
        for _ in range(2):
            found = distributed.resample(to_device(w[own]), WORLD, scheme, rng=ours).get()
            assert_array_equal(found, clr.resample(w, scheme, rng=theirs)[own])


def test_forms_of_weights(modest_queue):
    w, own = holed(2000), even(2000)
    expected = clr.resample(w, rng=1)[own]
    for form in (
        w[own].tolist() if RANK else w[own],
        w.astype(">f8")[own],
        np.repeat(w[own], 2)[::2],
    ):
        assert_array_equal(distributed.resample(form, WORLD, rng=1), expected)
    for log_w, queue in (logs(w) - 30, None), (logs(w.astype(float)) + 1e9, modest_queue):
        found = distributed.resample(log_w[own], WORLD, log=True, rng=1, queue=queue)
        assert_array_equal(found, clr.resample(log_w, log=True, rng=1, queue=queue)[own])
        total = distributed.logsumexp(log_w[own], WORLD, queue=queue)
        assert total == pytest.approx(special.logsumexp(log_w.astype(float)), abs=1e-5)
    assert distributed.ess(w[shard(2000, 4)], WORLD) == pytest.approx(ess(w.astype(float)), 1e-12)


def test_without_a_seed_the_ranks_still_agree():
    w = holed(900)
    counts = np.bincount(
        np.concatenate(WORLD.allgather(distributed.resample(w[even(900)], WORLD, rng=None))),
        minlength=900,
    )
    assert np.all(abs(counts - 900 * w.astype(float) / w.sum(dtype=float)) < 1)


@pytest.mark.parametrize(
    "dtype, trailing", [("f4", ()), ("f8", (3, 2)), ("u1", (5,)), ("i2,f8", ())]
)
def test_redistribute(dtype, trailing, layout):
    n = 1500
    particles = np.arange(n * np.prod(trailing, dtype=int)).reshape(n, *trailing).astype(dtype)
    for seed in range(4):
        ancestors = clr.resample(holed(n, seed=seed), rng=seed)
        ancestors = np.random.default_rng(seed).permutation(ancestors) if seed % 2 else ancestors
        own, slots = shard(n, seed), shard(n, seed // 2)
        found = distributed.redistribute(particles[own], ancestors[slots], WORLD)
        assert_array_equal(found, particles[ancestors[slots]])


def test_a_particle_travels_once_to_each_rank_and_stays_a_device_array():
    n, comm = 900, Metered(WORLD)
    particles, own = np.arange(7.0 * n).reshape(n, 7), even(n)
    ancestors = np.random.default_rng(0).integers(0, n // 2, n)
    sliced = to_device(particles)[own]
    found = distributed.redistribute(sliced, to_device(ancestors[own]), comm)
    assert_array_equal(found.get(), particles[ancestors[own]])
    needed = set(ancestors[own]) - set(range(own.start, own.stop))
    assert WORLD.allreduce(comm.rows[56]) == WORLD.allreduce(len(needed))


def on_last(usual, odd):
    return odd if RANK == LAST else usual


@pytest.mark.parametrize(
    "weights, kind, words",
    [
        ([1, np.nan], ValueError, "index 1 is NaN"),
        ([1, 2, -1], ValueError, "index 2 is negative"),
        ([[1, 2]], ValueError, "one axis"),
        (["a"], TypeError, "strings"),
    ],
)
def test_bad_weights_on_one_rank_raise_on_all(weights, kind, words):
    with pytest.raises(kind, match=f"On rank {LAST}: .*{words}"):
        distributed.resample(on_last([1.0], weights), WORLD, rng=1)


def test_other_refusals():
    with pytest.raises(ValueError, match="all weights are zero"):
        distributed.resample([0.0], WORLD, rng=1)
    with pytest.raises(ValueError, match="0 weights in all"):
        distributed.ess([], WORLD)
    with pytest.raises(ValueError, match=f"rank {LAST}: .*log-weight at index 0 is \\+inf"):
        distributed.logsumexp(on_last([3e38], [np.inf]), WORLD)
    with pytest.raises(ValueError, match="cannot run across ranks"):
        distributed.resample([1.0], WORLD, "ssp", rng=1)
    for bad in -1, SIZE:
        with pytest.raises(ValueError, match=f"rank {LAST}: .*out of range"):
            distributed.redistribute([1.0], on_last([0], [bad]), WORLD)
    if SIZE > 1:
        with pytest.raises(ValueError, match=f"seed .* on rank {LAST}"):
            distributed.resample([1.0], WORLD, rng=on_last(1, 2))
        with pytest.raises(ValueError, match=f"scheme on rank {LAST}"):
            distributed.resample([1.0], WORLD, on_last("systematic", "stratified"), rng=1)
        with pytest.raises(ValueError, match=f"rank {LAST}: Particles have dtype int"):
            distributed.redistribute(on_last([1.0], [1]), [0], WORLD)

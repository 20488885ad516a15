"""Cores that share a filter within a launch give the bits of one core, however they are timed."""

import contextlib
import itertools
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from test_batches import EXACT, GUIDED, INPUTS, SV, Y, assert_same, on_the_general_path

import clresample as clr
from clresample._runtime.queues import runtime_for
from clresample._runtime.quirks import runs_groups_as_threads
from clresample.smc import ParticleFilter, WeightsVanished
from clresample.smc._filtering import sharing
from clresample.smc._models import pace

pytestmark = pytest.mark.skipif(
    not runs_groups_as_threads(clr.default_queue().device), reason="needs PoCL on a CPU"
)
PATIENCE = st.sampled_from([0, 30, 2**14])


@contextlib.contextmanager
def shared_by(cores, patience=None):
    """Split filters as for so many cores, whatever their size. With no patience, run on one."""
    seen, plain = [], sharing.CoreSplit.counters

    def watched(split, chunks):
        seen.append(chunks)
        return plain(split, chunks)[0], patience or 0

    with (
        mock.patch.multiple(
            sharing,
            work_groups_to_fill=lambda _: cores,
            _WORTH_A_CORE=1,
            _WORTH_STEALING=1,
            _FEWEST_PARTICLES=1,
            _WORTH_WAKING=np.inf if patience is None else 0,
        ),
        mock.patch.object(sharing.CoreSplit, "counters", watched),
    ):
        yield
    assert (max(seen) == 1) == (patience is None)


def assert_identical(found, expected):
    for name in *EXACT, "mean", "var", "statistics", "log_weights":
        assert_array_equal(getattr(found, name), getattr(expected, name), name)


@pytest.mark.parametrize(
    "scheme, dtype", [("systematic", "f4"), ("stratified", "f8"), ("multinomial", "f4")]
)
@given(st.integers(2, 20_000), st.floats(0, 1), st.integers(2, 12), PATIENCE, st.booleans())
def test_any_split_gives_the_bits_of_one_core(scheme, dtype, n, threshold, cores, patience, kept):
    def run():
        pf = ParticleFilter(GUIDED, n, scheme, threshold, rng=1, dtype=dtype, genealogy=kept)
        return pf.run(Y, inputs=INPUTS)

    with shared_by(cores):
        expected = run()
    with shared_by(cores, patience):
        assert_identical(run(), expected)


@pytest.mark.core
def test_a_large_filter_is_that_of_the_general_path(monkeypatch):
    y, options = np.tile(Y, 10), {"threshold": 0.9, "rng": 1}
    general = on_the_general_path(monkeypatch, SV, 50_021, **options).run(y)
    for patience in 0, 2**14:
        with shared_by(3, patience):
            assert_same(ParticleFilter(SV, 50_021, **options).run(y), general)


@given(st.integers(2, 5000), st.integers(4, 12), PATIENCE)
def test_a_batch_with_a_member_that_fails(n, cores, patience):
    y = np.tile(Y[:, None], (3, 1, 1))
    y[1, 6] = 95

    def run():
        pf = ParticleFilter(GUIDED, n, rng=1)
        with pytest.raises(WeightsVanished, match="6"):
            pf.run(y[1], inputs=INPUTS)
        return pf.run_batch(y, inputs=INPUTS)

    with shared_by(cores):
        expected = run()
    with shared_by(cores, patience):
        found = run()
    assert_array_equal(found.log_likelihoods, expected.log_likelihoods)
    assert_array_equal(found.particles[::2], expected.particles[::2])
    assert_array_equal(np.isneginf(found.log_likelihood), [False, True, False])


@given(st.integers(2, 5000), st.integers(2, 12), PATIENCE)
def test_a_held_path(n, cores, patience):
    def run():
        return ParticleFilter(SV, n, rng=1).conditional_path(Y, np.cos(np.arange(12))[:, None])

    with shared_by(cores):
        expected = run()
    with shared_by(cores, patience):
        assert_array_equal(run(), expected)


@pytest.mark.parametrize("cores", [2, 64])
def test_the_steps_of_a_launch_do_not_grow_with_the_cores(cores, monkeypatch):
    """By this clock every launch is far too slow."""
    model = clr.smc.Model(
        "", "for (int k = 0; k < n; k++) x[0] += uniform();", "return 0;", {"n": 1}
    )
    done = []
    monkeypatch.setattr(pace, "time", mock.Mock(perf_counter=itertools.count(0, 9).__next__))
    with shared_by(cores, 30):
        ParticleFilter(model, 10_000).run(np.zeros(5), progress=lambda t, _: done.append(t))
    assert done == [2, 3, 4, 5]


def test_a_genealogy_need_not_fit_one_buffer(queue, monkeypatch):
    monkeypatch.setattr(pace, "LAUNCH_SECONDS", 1e3)
    monkeypatch.setattr(runtime_for(queue), "largest_buffer", 2**25 + 2**20)
    paths = ParticleFilter(SV, 2**18, rng=1).smooth(np.zeros(40), 3)
    assert paths.shape == (3, 40, 1)

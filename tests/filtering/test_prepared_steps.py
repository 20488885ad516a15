"""A step reuses its launch and reads plain numbers directly. Neither shows in the result."""

import gc
import weakref

import numpy as np
import pyopencl as cl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from clresample._runtime import pool
from clresample.smc import Model, ParticleFilter, StochasticVolatility
from clresample.smc._filtering import series
from clresample.smc._models.step_data import read_any_step, read_step

SV, Y = StochasticVolatility(sigma=0.8), np.sin(np.arange(9))
FAILS = Model("x[0] = normal();", "x[0] += normal();", "return log(y[0]) - x[0] * x[0];")


def test_steps_take_turns_on_two_launches(monkeypatch):
    pf = ParticleFilter(SV, 100, rng=1)
    first = [pf.step(y) for y in Y[:2]]
    monkeypatch.setattr(series, "SeriesLaunch", None)
    monkeypatch.setattr(cl, "Buffer", None)
    steps = first + [pf.step(y) for y in Y[2:]]
    monkeypatch.undo()
    whole = ParticleFilter(SV, 100, rng=1).run(Y)
    for name in "mean", "var", "ess", "stages":
        assert_array_equal([getattr(each, name) for each in steps], getattr(whole, name))


@given(
    st.lists(st.sampled_from(["step", "fail", "run", "likelihood", "batch", "reset"]), max_size=12)
)
def test_no_order_of_calls_overwrites_particles_that_are_in_use(modest_queue, calls):
    def use(pf, forget):
        found = []
        for call in calls:
            if call == "fail":
                with pytest.raises(ValueError, match="NaN"):
                    pf.step(-1.0)
            elif call == "reset":
                pf.reset()
            else:
                found.append(
                    {
                        "step": lambda: pf.step(2.0).log_likelihood,
                        "run": lambda: pf.run([2.0]).log_likelihood,
                        "likelihood": lambda: pf.log_likelihood([3.0]),
                        "batch": lambda: pf.run_batch([3.0], size=1).log_likelihood[0],
                    }[call]()
                )
            if forget:
                pf._stepper._prepared.clear()
        return [
            *found,
            pf.step(1.0).log_likelihood,
            *np.asarray(pf.particles).ravel(),
            pf.history is None or pf.history.tolist(),
        ]

    for options in {}, {"genealogy": True}, {"queue": modest_queue}:
        reused, fresh = (ParticleFilter(FAILS, 20, rng=1, **options) for _ in range(2))
        assert use(reused, forget=False) == use(fresh, forget=True)


def test_host_memory_outlasts_its_commands_and_no_more(queue):
    own, gate = cl.CommandQueue(queue.context), cl.UserEvent(queue.context)
    if not pool.quirks.is_coherent(queue.device):
        pytest.skip("only PoCL's kernels work in a staging buffer's host memory")

    def sweep():
        for _ in range(2 * len(pool._visible) + 9):
            pool.visible_buffer(queue.context, 64)
        gc.collect()

    buffer, memory = pool.visible_buffer(queue.context, 64)
    alive = weakref.ref(memory)
    cl.enqueue_fill_buffer(own, buffer, np.uint8(1), 0, 64, wait_for=[gate])
    del buffer, memory
    sweep()
    kept = alive() is not None
    gate.set_status(cl.command_execution_status.COMPLETE)
    own.finish()
    cl.enqueue_marker(own).wait()
    sweep()
    assert kept
    assert alive() is None


NUMBERS = st.one_of(
    st.floats(-9, 9),
    st.integers(-9, 9),
    st.floats(-9, 9, width=32).map(np.float32),
    st.sampled_from([np.nan, np.inf, 1e300, 2**24 + 1, 10**400, None, True, "1"]),
)
PAIRS = st.lists(st.floats(-9, 9) | NUMBERS, min_size=2, max_size=2) | st.lists(NUMBERS, max_size=3)
VALUES = st.one_of(
    st.floats(-9, 9),
    NUMBERS,
    PAIRS,
    PAIRS.map(tuple),
    st.lists(st.floats(-9, 9), max_size=2).map(np.array),
)
TABLES = st.fixed_dictionaries({"a": NUMBERS, "b": PAIRS}) | st.dictionaries(
    st.sampled_from("abc"), VALUES
)
SHAPES = {"a": (), "b": 2}
MODELS = [
    Model("", "", "return 0;", **options)._description
    for options in ({}, {"n_observed": 2}, {"observed": SHAPES}, {"inputs": SHAPES})
]


@settings(max_examples=600)
@given(st.sampled_from(MODELS), VALUES | TABLES, st.none() | TABLES, st.sampled_from(["f4", "f8"]))
def test_plain_numbers_are_read_as_any_others(model, observation, inputs, dtype):
    def outcome(read):
        try:
            y, row, _ = read(model, observation, inputs, np.dtype(dtype), 3)
        except (ValueError, TypeError, UserWarning) as error:
            return repr(error)
        return [(x.shape, x.dtype, x.tobytes()) for x in (y, row)]

    assert outcome(read_step) == outcome(read_any_step)

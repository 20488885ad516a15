"""On PoCL, a small launch runs in the calling thread. It gives what the queue gives."""

import ctypes
import platform
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pyopencl as cl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import any_weights, bell

import clresample as clr
from clresample._runtime.queues import runtime_for
from clresample._runtime.quirks.direct import runs_in_caller

pytestmark = [pytest.mark.core, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")]


@pytest.fixture(autouse=True)
def on_pocl(queue):
    if not runtime_for(queue).runs_in_caller:
        pytest.skip("needs PoCL, and 8 MiB of stack")


def counting_enqueues():
    return mock.patch.object(cl, "enqueue_nd_range_kernel", wraps=cl.enqueue_nd_range_kernel)


def by_queue(queue):
    return mock.patch.object(runtime_for(queue), "runs_in_caller", False)


def test_small_calls_enqueue_nothing_once_they_are_warm(queue):
    pf, weights = clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 100, rng=1), bell(100)

    def enqueues():
        with counting_enqueues() as enqueue:
            clr.resample(weights, rng=1), pf.step(0.3)
        return enqueue.call_count

    assert [enqueues() for _ in range(8)][-2:] == [0, 0]
    with by_queue(queue):
        assert enqueues() == 2
    with ThreadPoolExecutor(1) as other:  # whose stack may be small
        assert other.submit(enqueues).result() == 2


def test_a_model_whose_strip_takes_much_of_the_stack_is_enqueued():
    fill = "real a[30000]; for (int i = 0; i < 30000; i++) a[i] = x[0] + i;"
    use = "for (int i = 29999; i >= 0; i--) x[0] += a[i] * 1e-9;"
    pf = clr.smc.ParticleFilter(clr.smc.Model("x[0] = normal();", fill + use, "return 0;"), 16)
    with counting_enqueues() as enqueue:
        for _ in range(8):
            enqueue.reset_mock()
            pf.step(0.3)
    assert enqueue.called


@given(any_weights(np.float32), st.sampled_from(["systematic", "multinomial"]), st.integers(0, 99))
def test_ancestors_are_the_queues(queue, weights, scheme, seed):
    found = clr.resample(weights, scheme, rng=seed)
    with by_queue(queue):
        assert_array_equal(found, clr.resample(weights, scheme, rng=seed))


@given(st.integers(1, 600), st.lists(st.tuples(st.floats(-3, 3), st.floats(0.1, 1)), max_size=8))
def test_steps_are_the_queues(queue, n, steps):
    def take():
        pf = clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), n, rng=1)
        found = [pf.run([0.5, 1.0]).log_likelihood]
        for y, sigma in steps:
            pf.model.update(sigma=sigma)
            found += [pf.step(y).log_likelihood, *pf.step(y).var]
        return [*found, *np.asarray(pf.particles).ravel()]

    found = take()
    with by_queue(queue):
        assert found == take()


def test_a_launch_follows_the_queues_earlier_commands(queue):
    weights, gate = bell(100), cl.UserEvent(queue.context)
    for _ in range(3):
        clr.resample(weights)
    marker = cl.enqueue_marker(queue, wait_for=[gate])
    threading.Timer(0.1, gate.set_status, [cl.command_execution_status.COMPLETE]).start()
    clr.resample(weights)
    assert marker.command_execution_status == cl.command_execution_status.COMPLETE


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the modes have other numbers")
@pytest.mark.parametrize("mode", [0x400, 0x800, 0xC00])
def test_a_thread_that_rounds_otherwise_leaves_the_kernel_to_the_queue(mode):
    weights, libm = bell(100), ctypes.CDLL("libm.so.6")
    expected = [clr.resample(weights, log=True, rng=1) for _ in range(3)][-1]
    with counting_enqueues() as enqueue:
        libm.fesetround(mode)
        try:
            found = clr.resample(weights, log=True, rng=1)
        finally:
            libm.fesetround(0)
    assert enqueue.call_count == 1
    assert_array_equal(found, expected)


def test_a_queue_that_profiles_sees_every_launch(queue):
    profiling = cl.command_queue_properties.PROFILING_ENABLE
    assert not runs_in_caller(cl.CommandQueue(queue.context, properties=profiling))

"""Devices, builds, events, memory and threads."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyopencl as cl
import pytest
from support import bell, run_python, to_device

import clresample as clr
from clresample._runtime import devices, forks, programs, quirks
from clresample._runtime.hardware import is_pocl_cpu
from clresample._runtime.queues import runtime_for


def test_import_touches_no_device():
    code = "import pyopencl; del pyopencl.get_platforms, pyopencl.Context; import clresample"
    assert run_python("-c", code).returncode == 0


def test_a_forked_child_is_refused(monkeypatch, queue):
    monkeypatch.setattr(forks, "inherited_driver", True)
    with pytest.raises(clr.DeviceError, match="spawn"):
        clr.resample([1.0])


def test_set_default_queue(monkeypatch, queue):
    monkeypatch.setattr(devices, "_default", queue)
    second = cl.CommandQueue(queue.context)
    clr.set_default_queue(second)
    assert clr.default_queue() is second
    assert clr.random.default_rng(1).random(3).queue == second
    assert clr.resample(to_device(bell(3), queue)).queue == queue


def test_unknown_layout(monkeypatch):
    monkeypatch.setenv("CLRESAMPLE_LAYOUT", "fpga")
    with pytest.raises(ValueError, match="CLRESAMPLE_LAYOUT is 'fpga'"):
        clr.resample([1.0])


def test_a_warm_call_builds_nothing_and_waits_once(layout, monkeypatch):
    weights = to_device(bell(100_000))
    clr.resample(weights)
    waits, wait = [], cl.Event.wait
    monkeypatch.setattr(cl.Event, "wait", lambda event: waits.append(wait(event)))
    monkeypatch.setattr(programs, "render", None)
    monkeypatch.setattr(quirks, "build", None)
    clr.resample(weights[:-1], check=False)
    assert not waits
    clr.resample(weights[:-2])
    assert len(waits) == 1


def test_systematic_scratch_is_under_a_byte_a_particle(layout, queue):
    own = cl.CommandQueue(queue.context)
    weights = bell(2**19)
    for _ in range(3):
        clr.resample(weights, queue=own)
    copies = 0 if runtime_for(own).shares_memory else 9 * len(weights)
    assert 0 < runtime_for(own).pool.nbytes < len(weights) + copies


@pytest.mark.core
def test_out_of_order_queue(layout, queue):
    unordered = cl.command_queue_properties.OUT_OF_ORDER_EXEC_MODE_ENABLE
    if not queue.device.queue_properties & unordered:
        pytest.skip("the device has no out-of-order queues")
    weights = bell(70_000)
    expected = weights[clr.resample(weights, rng=1)]
    loose = cl.CommandQueue(queue.context, properties=unordered)
    source, late = to_device(weights), to_device(np.zeros_like(weights), loose)
    gate = cl.UserEvent(queue.context)
    late.add_event(cl.enqueue_copy(loose, late.data, source.data, wait_for=[gate]))
    try:
        moved = clr.gather(late, clr.resample(late, rng=1, check=False), check=False)
    finally:
        gate.set_status(cl.command_execution_status.COMPLETE)
    np.testing.assert_array_equal(moved.get(), expected)


@pytest.mark.core
def test_threads_get_what_they_get_alone():
    def work(seed):
        return clr.resample(bell(1000 + 3000 * seed, seed=seed), "multinomial", rng=seed).tolist()

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, range(36))) == [work(seed) for seed in range(36)]


def test_threads_share_a_generator_without_overlap():
    bits = clr.random.XORWOW(1, streams=33)
    with ThreadPoolExecutor(4) as pool:
        drawn = np.concatenate(list(pool.map(lambda _: bits.random_raw(50).get(), range(40))))
    assert sorted(drawn) == sorted(clr.random.XORWOW(1, streams=33).random_raw(2000).get())


@pytest.mark.parametrize("setting", [{}, {"POCL_MAX_PTHREAD_COUNT": "1"}, {"POCL_AFFINITY": "0"}])
def test_pocl_threads_are_pinned_for_large_calls_only(queue, setting):
    cores = queue.device.max_compute_units
    if (
        not is_pocl_cpu(queue.device)
        or sys.platform != "linux"
        or not 1 < cores == len(os.sched_getaffinity(0))
    ):
        pytest.skip("needs PoCL on Linux, with all of several cores")
    code = """import os, numpy, clresample
for n in 2**20, 5:
    for _ in range(20):
        clresample.resample(numpy.ones(n, "f4"))
    print(min(len(os.sched_getaffinity(int(k))) for k in os.listdir("/proc/self/task")))"""
    done = run_python("-c", code, **setting)
    assert list(map(int, done.stdout.split())) == [cores if setting else 1, cores], done.stderr

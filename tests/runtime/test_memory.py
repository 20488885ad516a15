"""Buffers outlive their use on any queue, through interrupts and failed allocations."""

import contextlib
import gc
import linecache
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyopencl as cl
import pyopencl.array
import pytest
from numpy.testing import assert_array_equal
from support import bell, to_device

import clresample as clr
from clresample._runtime import call, pool
from clresample._runtime.queues import runtime_for

UNORDERED = cl.command_queue_properties.OUT_OF_ORDER_EXEC_MODE_ENABLE


@contextlib.contextmanager
def busy(context):
    """A queue that does nothing until the block ends."""
    queue, gate = cl.CommandQueue(context), cl.UserEvent(context)
    cl.enqueue_barrier(queue, wait_for=[gate])
    try:
        yield queue
    finally:
        gate.set_status(cl.command_execution_status.COMPLETE)


@pytest.mark.core
@pytest.mark.parametrize("reader", ["gather", "pyopencl", "the buffer"])
def test_a_dropped_result_is_kept_for_a_reader_on_another_queue(queue, reader):
    rng, n = clr.random.default_rng(1), 5000
    expected, index = clr.random.default_rng(1).random(n).get(), to_device(np.arange(n))
    u = rng.random(n)
    queue.finish()
    with busy(queue.context) as other:
        if reader == "gather":
            y = clr.gather(u.with_queue(other), index, check=False)
        elif reader == "pyopencl":
            y = u.with_queue(other) + 0
        else:
            y = pyopencl.array.empty(other, n, np.float32)
            cl.enqueue_copy(other, y.data, u.data, byte_count=u.nbytes)
        del u
        later = [rng.normal(1000, 1, n) for _ in range(20)]
        queue.finish()
    assert_array_equal(y.get(), expected)
    assert later[0].get().min() > 900


def test_dropped_results_are_reused_without_a_wait(queue):
    with busy(queue.context) as other:
        rng = clr.random.default_rng(1, queue=other)
        for _ in range(10):
            rng.random(2**18)
        assert runtime_for(other).pool.nbytes == 2**20


def test_the_pool_keeps_to_its_limit(queue, monkeypatch):
    monkeypatch.setattr(pool, "_MOST_BYTES", 2**22)
    own = cl.CommandQueue(queue.context)
    results = [clr.random.default_rng(k, queue=own).random(2**17 + 2**15 * k) for k in range(12)]
    assert results[0].get().max() < 1
    del results
    assert 0 < runtime_for(own).pool.nbytes <= 2**22


class Interrupter:
    """Raises KeyboardInterrupt in this thread, before the library runs its k-th line."""

    def __init__(self, k):
        self.left = k

    def trace(self, frame, event, _):
        # An interrupt cannot fall between the end of a block and the release of its lock.
        ours = "clresample" in frame.f_code.co_filename.rsplit("/", 3)[-3:]
        if ours and event == "line":
            self.left -= 1
            if self.left <= 0 and not self.at_with(frame):
                raise KeyboardInterrupt
        return self.trace if ours else None

    def at_with(self, frame):
        return (
            linecache.getline(frame.f_code.co_filename, frame.f_lineno).strip().startswith("with")
        )

    def run(self, work):
        """Whether the work was interrupted."""
        sys.settrace(self.trace)
        try:
            work()
        except KeyboardInterrupt:
            return True
        finally:
            sys.settrace(None)
        return False


def test_an_interrupt_at_any_line_frees_no_memory_under_a_kernel():
    """Arrays this large go back to the system when they are freed, so a stray access crashes."""

    def work():
        return clr.adjacent_difference(np.ones(10**7, "f4"))

    assert work().sum() == 1
    k = 1
    while Interrupter(k).run(work):
        k += 1
    assert k > 100
    gc.collect()
    assert work().sum() == 1
    assert not call._borrowed


def job(seed, queues, interrupts):
    """A chain of calls that hops between queues, and drops each array as early as it can."""
    choices, n = np.random.default_rng(seed), 3000 + 17_000 * (seed % 3)
    hops = [queues[k % len(queues)] for k in choices.integers(12, size=8)]
    x = clr.random.default_rng(seed, queue=hops[0]).random(n)
    for k, queue in enumerate(hops):
        ancestors = clr.resample(x.with_queue(queue), rng=seed + k, check=False)
        x = clr.gather(x.with_queue(hops[k - 1]), ancestors, check=False)
        del ancestors
        noise = clr.random.default_rng(0, queue=queue)
        noise.normal(1000, 1, n)
        if interrupts:
            Interrupter(choices.integers(300)).run(lambda: clr.resample(bell(n), queue=queue))  # noqa: B023
        x = clr.normalize(x)
    return np.asarray(x)


@pytest.mark.core
def test_queues_threads_drops_and_interrupts_change_no_result(queue):
    quiet = [job(seed, [queue], False) for seed in range(24)]
    queues = [queue, cl.CommandQueue(queue.context), cl.CommandQueue(queue.context)]
    if queue.device.queue_properties & UNORDERED:
        queues.append(cl.CommandQueue(queue.context, properties=UNORDERED))
    with ThreadPoolExecutor(4) as threads:
        busy_run = list(threads.map(lambda seed: job(seed, queues, True), range(24)))
    for found, expected in zip(busy_run, quiet, strict=True):
        assert_array_equal(found, expected)


def test_what_is_not_waited_for_is_flushed(queue, monkeypatch):
    flushed, flush = [], cl.CommandQueue.flush
    monkeypatch.setattr(cl.CommandQueue, "flush", lambda q: flushed.append(q) or flush(q))
    with busy(queue.context) as other:
        weights = to_device(bell(100))
        weights.add_event(cl.enqueue_marker(other))
        clr.resample(weights, check=False)
        assert flushed == [other, queue]


def test_out_may_be_a_sub_buffer_of_the_input(queue):
    x = to_device(np.arange(8, dtype=np.int32))
    out = pyopencl.array.Array(queue, 8, np.int32, data=x.data.get_sub_region(0, 32))
    assert clr.gather(x, np.arange(8)[::-1], out=out).get().tolist() == [7, 6, 5, 4, 3, 2, 1, 0]


def test_out_may_borrow_the_memory_of_the_input(queue):
    x = np.arange(8, dtype=np.int32)
    buffer = cl.Buffer(queue.context, cl.mem_flags.USE_HOST_PTR, hostbuf=x)
    out = pyopencl.array.Array(queue, 8, np.int32, data=buffer)
    assert clr.gather(x, np.arange(8)[::-1], out=out).get().tolist() == [7, 6, 5, 4, 3, 2, 1, 0]


@pytest.mark.parametrize("failures", [1, 2])
def test_a_launch_without_memory_frees_the_pool_and_tries_again(queue, monkeypatch, failures):
    own, enqueue, left = cl.CommandQueue(queue.context), cl.enqueue_nd_range_kernel, [failures]
    clr.random.default_rng(1, queue=own).random(2**18)
    runtime_for(own).runs_in_caller = False
    clr.resample([0.0, 1.0], queue=own)  # PoCL compiles at an empty launch

    def failing(*arguments, **keywords):
        left[0] -= 1
        if left[0] >= 0:
            raise cl.MemoryError("clEnqueueNDRangeKernel failed: MEM_OBJECT_ALLOCATION_FAILURE")
        return enqueue(*arguments, **keywords)

    monkeypatch.setattr(cl, "enqueue_nd_range_kernel", failing)
    with pytest.raises(MemoryError, match="no room") if failures > 1 else contextlib.nullcontext():
        assert clr.resample([0.0, 1.0], queue=own).tolist() == [1, 1]
    assert runtime_for(own).pool.nbytes < 2**20


def test_a_numpy_out_gets_no_second_copy_and_survives_a_refusal(modest_queue):
    weights, out = to_device(bell(2**18), modest_queue), np.zeros(2**18, np.int32)
    expected = clr.resample(weights, rng=1).get()
    tracemalloc.start()
    clr.resample(weights, rng=1, out=out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < out.nbytes / 8
    with pytest.raises(ValueError, match="negative"):
        clr.resample(-weights, out=out)
    assert_array_equal(out, expected)

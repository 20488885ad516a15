"""Rows that end within a vector, of any width that the tuner may choose."""

import sys

import numpy as np
import pytest
from support import holed, run_python

import clresample as clr
from clresample._runtime.parameters import Parameters
from clresample._runtime.queues import runtime_for


def results(queue):
    rng = clr.random.Generator(clr.random.Philox(1, queue=queue).advance(4 * 2**32 - 999))
    for n in [*range(1, 34), 127, 129, 5003]:
        weights = holed((2, n + 1))
        for scheme in "systematic", "stratified", "multinomial", "residual":
            yield clr.resample(weights, scheme, n, rng=rng)
        yield clr.resample(weights.astype(float), rng=rng)
        yield rng.standard_gamma(2.0, n).get()
        yield rng.standard_normal(n, np.float64).get()


@pytest.mark.slow
@pytest.mark.parametrize(("lanes", "items"), [(4, 128), (8, 512)])
def test_rows_that_end_anywhere_in_a_vector(queue, monkeypatch, lanes, items):
    expected = list(results(queue))
    chosen = Parameters("cpu", 1, items, lanes, 8, 1024)
    monkeypatch.setattr(runtime_for(queue).builder, "override", lambda _: chosen)
    for ours, theirs in zip(results(queue), expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.core
@pytest.mark.skipif(sys.platform != "linux", reason="it calls mprotect")
def test_arrays_that_end_at_a_protected_page():
    """Oclgrind does not see PoCL's masked loads and stores."""
    code = """
import ctypes, mmap
import numpy as np, clresample as clr

def at_the_edge(values):
    memory = np.frombuffer(mmap.mmap(-1, 2 * mmap.PAGESIZE), np.uint8)
    after = ctypes.c_void_p(memory.ctypes.data + mmap.PAGESIZE)
    assert ctypes.CDLL(None).mprotect(after, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    placed = memory[mmap.PAGESIZE - values.nbytes : mmap.PAGESIZE].view(values.dtype)
    placed[:] = values
    return placed

for n in [*range(1, 34), 300]:
    for dtype in "f4", "f8":
        out = at_the_edge(np.full(n, -1, np.int32))
        clr.resample(at_the_edge(np.ones(n, dtype)), rng=1, out=out)
        assert out.tolist() == list(range(n))
"""
    done = run_python("-c", code)
    assert done.returncode == 0, done.stderr

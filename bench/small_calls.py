"""What a call costs whatever its size, and what the first one costs."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pyopencl as cl
from harness import Report, on_device, race, weights

import clresample as clr

FIRST_USE = """
import time, numpy
start = time.perf_counter()
import clresample
imported = time.perf_counter()
clresample.resample(numpy.ones(2**20, "f4"))
print(imported - start, time.perf_counter() - imported)
"""


def warm_calls():
    queue, rng = clr.default_queue(), clr.random.default_rng(1)
    w, word = on_device(weights(1024)), np.zeros(1, np.float32)
    program = cl.Program(queue.context, "kernel void empty(global float *x) {}").build()
    empty, pf = program.empty, clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 1024)

    def launch_and_read():
        empty(queue, (1,), (1,), w.data)
        cl.enqueue_copy(queue, word, w.data)

    calls = {
        "PyOpenCL alone: an empty launch and a blocking read": launch_and_read,
        "`resample`, 1,024 weights on the device": partial(clr.resample, w, rng=rng),
        "`gather`, 1,024 particles": partial(clr.gather, w, clr.resample(w)),
        "1,024 normal variates": partial(rng.normal, size=1024),
        "`log_likelihood` of one observation, 1,024 particles": partial(pf.log_likelihood, [0.3]),
    }
    return [[name, f"{each * 1e6:.0f} us"] for name, each in race(calls, rounds=41).items()]


def first_calls():
    with tempfile.TemporaryDirectory() as folder:
        caches = {**os.environ, "XDG_CACHE_HOME": folder, "POCL_CACHE_DIR": folder}
        command = [sys.executable, "-c", FIRST_USE]
        cold, warm = (subprocess.check_output(command, env=caches).split() for _ in range(2))
    names = "The import, after NumPy's", "The first call", "The same with the driver's cache empty"
    return [[name, f"{float(x):.2f} s"] for name, x in zip(names, [*warm, cold[1]], strict=True)]


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    report.table("small_calls", ["Call", "Time"], warm_calls() + first_calls())

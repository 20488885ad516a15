"""Each scheme against the fastest peer, on bell-shaped weights, with checks on."""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import partial

import numpy as np
import particles.resampling
import peers
import pyopencl.scan
from harness import COMPARISON, Report, against, ms, on_device, power, race, weights

import clresample as clr
from clresample._resampling.classical import TABULATE_AND_EMIT, new_table
from clresample._resampling.scheme import Scheme

resample = partial(clr.resample, rng=clr.random.default_rng(1))
FIRST_USE = """
import time
import numpy, clresample
start = time.perf_counter()
clresample.resample(numpy.ones(2**20, "f4"))
print(time.perf_counter() - start)
"""


@dataclass(frozen=True)
class BinarySearch(Scheme):
    """Independent multinomial with a guide table of one entry, which leaves a plain search."""

    def _draw(self, job):
        program, table = job.program("resampling/independent"), new_table(job.weights)
        job.run(program, TABULATE_AND_EMIT, -(-job.size // 2), *table[:2], 0)


def comparisons(n):
    host = weights(n)
    w, log_w, at = on_device(host), on_device(np.log(host)), f", {power(n)}"
    floors = {"systematic": 8, "stratified": 5, "multinomial": 4, "residual": 4, "ssp": 3}
    for name, floor in floors.items():
        yield name + at, partial(resample, w, name), peers.resamplers(name, host), floor
    others = peers.resamplers("systematic", host)
    yield "float64 NumPy in and out" + at, partial(resample, host), others, 4
    yield "log-weights" + at, partial(resample, log_w, log=True), peers.from_logs(np.log(host)), 8
    choice = {"Generator.choice": partial(peers.RNG.choice, n, n, p=host)}
    yield "independent multinomial" + at, partial(resample, w, clr.Multinomial(False)), choice, 5
    search = {"our binary search": partial(resample, w, BinarySearch())}
    yield "butterfly" + at, partial(resample, w, "butterfly"), search, 2
    metropolis = {"our Metropolis": partial(resample, w, clr.Metropolis(16))}
    yield "Megopolis, 16 steps" + at, partial(resample, w, clr.Megopolis(16)), metropolis, 3
    systematic = {"our systematic": partial(resample, w)}
    yield "`permute`" + at, partial(clr.permute, resample(w)), systematic, 0.5
    scan, out = pyopencl.scan.InclusiveScanKernel(w.context, np.float32, "a+b", "0"), w.copy()
    yield "`cumsum`" + at, partial(clr.cumsum, w, out=out), {"pyopencl": partial(scan, w, out)}, 5


def batch():
    host = weights((4096, 256))
    loop = {"particles, in a loop": lambda: [particles.resampling.systematic(row) for row in host]}
    return "4,096 rows of 256", partial(resample, on_device(host)), loop, 8


def overheads():
    small = on_device(weights(2**10))
    warm = race({"warm": partial(resample, small)}, rounds=41)["warm"]
    yield "A warm call at 2^10", f"{warm * 1e6:.0f} us", "150 us"
    with tempfile.TemporaryDirectory() as folder:
        cold = {**os.environ, "XDG_CACHE_HOME": folder, "POCL_CACHE_DIR": folder}
        seconds = subprocess.check_output([sys.executable, "-c", FIRST_USE], env=cold)
    yield "The first call, on a cold cache", f"{float(seconds):.1f} s", "3 s"
    for n in 2**20, 2**24:
        bell, one = on_device(weights(n)), on_device(weights(n, "degenerate"))
        for name in "systematic", "stratified", "multinomial":
            times = race({0: partial(resample, bell, name), 1: partial(resample, one, name)})
            yield (
                f"Degenerate over bell-shaped, {name}, {power(n)}",
                f"{times[1] / times[0]:.2f}",
                2,
            )
        times = race({0: partial(resample, bell), 1: peers.copy_kernel(bell)})
        yield (
            f"Systematic in copies of {ms(times[1])} ms, {power(n)}",
            f"{times[0] / times[1]:.1f}",
            "",
        )


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    rows = [against(*case) for n in (2**20, 2**24) for case in comparisons(n)]
    report.table("floors", COMPARISON, [*rows, against(*batch())])
    report.table("overheads", ["Case", "Measured", "Limit"], list(overheads()))

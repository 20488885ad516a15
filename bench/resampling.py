"""Each scheme against the fastest peer, on bell-shaped weights, with checks on."""

from functools import partial

import numpy as np
import particles.resampling
import peers
import pyopencl.scan
from baselines import copy_kernel
from guldas import BinarySearch
from harness import COMPARISON, Report, against, on_device, power, race, weights

import clresample as clr

resample = partial(clr.resample, rng=clr.random.default_rng(1))


def comparisons(n):
    host = weights(n)
    w, log_w, at = on_device(host), on_device(np.log(host)), f", {power(n)}"
    for name in "systematic", "stratified", "multinomial", "residual", "ssp":
        yield name + at, partial(resample, w, name), peers.resamplers(name, host)
    others = peers.resamplers("systematic", host)
    yield "systematic, float64 NumPy in and out" + at, partial(resample, host), others
    from_logs = peers.from_logs(np.log(host))
    yield "systematic, log-weights" + at, partial(resample, log_w, log=True), from_logs
    if n <= 2**20:  # beyond that, NumPy takes half a minute
        choice = {"Generator.choice": partial(peers.RNG.choice, n, n, p=host)}
        yield "independent multinomial" + at, partial(resample, w, clr.Multinomial(False)), choice
    scan, out = pyopencl.scan.InclusiveScanKernel(w.context, np.float32, "a+b", "0"), w.copy()
    yield "`cumsum`" + at, partial(clr.cumsum, w, out=out), {"pyopencl": partial(scan, w, out)}


def batch():
    host = weights((4096, 256))
    loop = {"particles, in a loop": lambda: [particles.resampling.systematic(row) for row in host]}
    return "systematic, 4,096 rows of 256", partial(resample, on_device(host)), loop


def small_and_scattered():
    """Yield a call that is mostly overhead, and one that mostly waits for memory."""
    host = weights(4096)
    yield (
        "systematic, float64 NumPy in and out, 4,096",
        partial(resample, host),
        peers.resamplers("systematic", host),
    )
    n = 2**22
    take = {
        "`take` of as many random int64": partial(np.arange(n).take, peers.RNG.integers(n, size=n))
    }
    yield (
        "independent multinomial, 2^22",
        partial(resample, on_device(weights(n)), clr.Multinomial(False)),
        take,
    )


def over_systematic(calls, w):
    times = race({"systematic": partial(resample, w), **calls})
    return [[name, f"{times[name] / times['systematic']:.3g}"] for name in calls]


def among_our_own(n=2**20):
    w, degenerate = on_device(weights(n)), on_device(weights(n, "degenerate"))
    calls = {
        "A kernel that only copies the weights": copy_kernel(w),
        "Systematic, when one particle has nearly all the weight": partial(resample, degenerate),
        "`permute` of systematic ancestors": partial(clr.permute, resample(w)),
        "Independent multinomial": partial(resample, w, clr.Multinomial(False)),
        "The same by binary search, without its guide table": partial(resample, w, BinarySearch()),
        "Butterfly": partial(resample, w, "butterfly"),
        "Metropolis, 16 steps": partial(resample, w, clr.Metropolis(16)),
        "Megopolis, 16 steps": partial(resample, w, clr.Megopolis(16)),
    }
    return over_systematic(calls, w)


def butterfly(n=2**22):
    w = on_device(weights(n))
    calls = {
        "Butterfly, on 2^22": partial(resample, w, "butterfly"),
        "Independent multinomial, on 2^22": partial(resample, w, clr.Multinomial(False)),
    }
    return over_systematic(calls, w)


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    rows = [against(*case) for n in (2**20, 2**24) for case in comparisons(n)]
    rows += [against(*case) for case in (batch(), *small_and_scattered())]
    report.table("resampling", COMPARISON, rows)
    own = among_our_own() + butterfly()
    report.table("own", ["Call, on 2^20 weights unless stated", "Its time over systematic's"], own)

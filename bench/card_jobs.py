"""The parts of card.py. Each prints Markdown, and returns whether all its jobs ran.

Usage: card_jobs.py PART SECONDS [--small]
"""

import functools
import os
import sys
import tempfile
import warnings
from functools import partial
from importlib import import_module
from pathlib import Path
from unittest import mock

import baselines
import london
import numpy as np
import pyopencl as cl
import pyopencl.array
from card_timing import Table
from guldas import TWO_MODES, BinarySearch
from harness import power

import clresample as clr
from clresample._checks import report
from clresample._runtime.hardware import describe
from clresample._tuning import export


def lognormal_weights(queue, n, spread=1):
    z = np.random.default_rng(0).standard_normal(n)
    return pyopencl.array.to_device(queue, np.exp(spread * z).astype(np.float32))


def check(queue, small, _):
    return report.check(queue, small)


def resamplers(queue, small, _):
    print("The weights are exp(z) for standard normal z, unless stated. No weights are checked.\n")
    table = Table(queue)
    for n in [2**12] if small else [2**20, 2**24]:
        for name, set_up in _resampling_jobs(queue, n).items():
            table.add(f"{name}, {power(n)}", set_up)
    return not table.failed


def _resampling_jobs(queue, n):
    even, uneven = (lognormal_weights(queue, n, spread) for spread in (1, 3))
    out, rng = pyopencl.array.empty(queue, n, np.int32), clr.random.default_rng(1, queue=queue)

    def ours(scheme, weights=even):
        return lambda: partial(clr.resample, weights, scheme, rng=rng, out=out, check=False)

    def baseline(name, weights=even):
        return lambda: baselines.baselines(weights, 0.5, out)[name]

    def gamma(kind):
        return lambda: partial(clr.random.Generator(kind(1, queue=queue)).standard_gamma, 2.5, n)

    return {
        "A copy of the weights": partial(baselines.copy_kernel, even),
        "Baseline: fused": baseline("fused"),
        "Baseline: LibBi style": baseline("LibBi style"),
        **{name: ours(name) for name in ("Systematic", "Stratified", "Multinomial", "Residual")},
        "Independent multinomial": ours(clr.Multinomial(sorted=False)),
        "Butterfly": ours("butterfly"),
        "Metropolis of 8 steps": ours(clr.Metropolis(8)),
        "Baseline: fused, exp(3z)": baseline("fused", uneven),
        "Systematic, exp(3z)": ours("systematic", uneven),
        "Gamma of shape 2.5, Philox": gamma(clr.random.Philox),
        "Gamma of shape 2.5, XORWOW": gamma(clr.random.XORWOW),
    }


def butterfly(queue, small, _):
    table, ratios, steps = Table(queue), [], 3 if small else 20

    def once(n, scheme):
        weights, rng = lognormal_weights(queue, n), clr.random.default_rng(1, queue=queue)
        return partial(clr.resample, weights, scheme, rng=rng, check=False)

    def filtering(threshold, n, scheme):
        pf = clr.smc.ParticleFilter(TWO_MODES, n, scheme, threshold, queue=queue)
        return partial(pf.log_likelihood, np.zeros(steps), rng=1)

    comparisons = {
        "One resampling": once,
        f"A bootstrap filter of {steps} steps": partial(filtering, 1),
        f"An adaptive filter of {steps} steps": partial(filtering, 0.6),
    }
    for n in [2**11] if small else [2**18, 2**22]:
        for name, job in comparisons.items():
            rival = table.add(f"{name}, {power(n)}, binary search", partial(job, n, BinarySearch()))
            ours = table.add(f"{name}, {power(n)}, butterfly", partial(job, n, "butterfly"))
            if rival and ours:
                ratios.append(f"| {name}, {power(n)} | {rival.seconds / ours.seconds:.2f} |")
    print("\n| Job | Binary search's time over the butterfly's |\n| --- | --- |", *ratios, sep="\n")
    return not table.failed


def epidemics(queue, small, _):
    steps, draws, shrink = (3, 2, 100) if small else (731, 10, 1)
    print(f"London's measles model, on {steps} simulated weeks.\n")
    table, data = Table(queue), functools.cache(partial(london.simulated, steps, queue))

    def job(method, n, count):
        pf = clr.smc.ParticleFilter(london.MODEL, n, threshold=1, rng=1, queue=queue)
        return partial(method, pf, *data(), count)

    def likelihood(pf, reports, inputs, filters):
        return pf.log_likelihood(reports, size=filters, inputs=inputs)

    for name, method, n, count in [
        ("`log_likelihood`, {count} filters of {n:,}", likelihood, 5000, 100 // shrink),
        ("`pmmh`, 4 chains of {n:,}: the start and {count} draws", london.sample, 1000, draws),
        ("`if2`, {count} searches of {n:,}: an iteration", london.search, 5000, 100 // shrink),
        ("`if2`, {count} searches of {n:,}: an iteration", london.search, 5000, 600 // shrink),
    ]:
        table.add(name.format(n=n // shrink, count=count), partial(job, method, n // shrink, count))
    return not table.failed


def tuning(queue, small, seconds):
    families = ["systematic"] if small else ["systematic", "multinomial", "samplers"]
    tuner = import_module("clresample._tuning.tune")
    print("The winners are not stored. `clresample tune` does that.\n")
    print("| Family | Parameters | ms | Outcome |\n| --- | --- | --- | --- |", flush=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, CLRESAMPLE_TUNING=str(Path(folder, "tuning.json"))),
        mock.patch.object(tuner, "_QUICK_SECONDS", 0 if small else 0.6 * seconds / len(families)),
    ):
        for family in families:
            for row in clr.tune(family, quick=True, progress=False, queue=queue):
                time = "" if row["seconds"] is None else f"{1e3 * row['seconds']:.3g}"
                outcome = row["outcome"] + ", **chosen**" * row["chosen"]
                print(f"| {family} | {export.label(row)} | {time} | {outcome} |", flush=True)
    return True


PARTS = {each.__name__: each for each in (check, resamplers, butterfly, epidemics, tuning)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # such as that short chains have not mixed
    default = clr.default_queue()
    profiling = cl.command_queue_properties.PROFILING_ENABLE
    own = cl.CommandQueue(default.context, default.device, profiling)
    if sys.argv[1] != "check":  # which has a longer heading
        print(f"{describe(own.device)}.\n")
    sys.exit(0 if PARTS[sys.argv[1]](own, "--small" in sys.argv, float(sys.argv[2])) else 1)

"""Times the main jobs beside a copy on the device, and prints a table that suits a bug report."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
import pyopencl as cl

import clresample as clr

from .._tuning.search import seconds
from .._tuning.workloads import Workload, bell_shaped
from .report import in_one_line, print_setting

_ROUNDS = 7
_STEPS = 10  # of a filter
_SMALL = 256


def _jobs(queue: cl.CommandQueue, n: int) -> dict[str, Callable[[], Workload]]:
    """Return the jobs by name, each as a function that sets it up and returns the call to time."""
    weights, rng = bell_shaped(queue, (n,), "float32"), clr.random.default_rng(1, queue=queue)
    model, series = clr.smc.StochasticVolatility(), np.linspace(-1, 1, _STEPS)
    new_filter = partial(clr.smc.ParticleFilter, model, threshold=1, rng=rng)
    filters = -(-n // _SMALL)
    xorwow = clr.random.Generator(clr.random.XORWOW(1, queue=queue))

    def resampling(scheme: clr.Scheme | str) -> Callable[[], Workload]:
        return lambda: partial(clr.resample, weights, scheme, rng=rng)

    def copying() -> Workload:
        return partial(cl.enqueue_copy, queue, weights.copy().data, weights.data)

    return {
        "a copy of the weights": copying,
        **{name: resampling(name) for name in ("systematic", "stratified", "multinomial")},
        "residual": resampling("residual"),
        "independent multinomial": resampling(clr.Multinomial(sorted=False)),
        "butterfly": resampling("butterfly"),
        "Megopolis, 16 steps": resampling(clr.Megopolis(16)),
        "cumsum": lambda: partial(clr.cumsum, weights),
        "gather": lambda: partial(clr.gather, weights, clr.resample(weights, rng=rng)),
        "normal, Philox": lambda: partial(rng.standard_normal, n),
        "gamma, Philox": lambda: partial(rng.standard_gamma, 2.0, n),
        "gamma, XORWOW": lambda: partial(xorwow.standard_gamma, 2.0, n),
        "binomial": lambda: partial(rng.binomial, 100, weights),
        f"a filter, {_STEPS} steps": lambda: partial(new_filter(n).log_likelihood, series),
        f"{filters:,} filters of {_SMALL}, {_STEPS} steps": lambda: partial(
            new_filter(_SMALL).log_likelihood, series, size=filters
        ),
        f"systematic, {_SMALL} weights": lambda: partial(clr.resample, weights[:_SMALL], rng=rng),
    }


def bench(queue: cl.CommandQueue, n: int) -> bool:
    """Time jobs of n particles, and return whether all of them ran."""
    if not 0 < n < 2**31:
        raise ValueError(f"--particles must be from 1 to 2^31 - 1, not {n}")
    jobs, copy_time, passed = _jobs(queue, n), 0.0, True
    print_setting(queue)
    print(f"{n:,} particles in float32, on the device, with checks. Medians of {_ROUNDS} rounds.\n")
    print(f"| {'Job':36} | {'ms':>9} | {'Copies':>8} |\n| {'-' * 36} | --------: | -------: |")
    for name, set_up in jobs.items():
        try:
            run = set_up()
            seconds(queue, run)  # which builds the kernels
            median = statistics.median(seconds(queue, run) for _ in range(_ROUNDS))
        except Exception as error:  # the other jobs are still of use
            print(f"| {name:36} | ERROR | {in_one_line(error)} |", flush=True)
            passed = False
        else:
            copy_time = copy_time or median
            print(f"| {name:36} | {1e3 * median:9.3f} | {median / copy_time:8.1f} |", flush=True)
    return passed

"""The wait for a new model's first uses, beside that for an empty program."""

import random
import statistics
import time

import numpy as np
import pyopencl as cl
from harness import Report

import clresample as clr
from clresample.smc.functions import log_normal


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def empty_program():
    queue = clr.default_queue()
    source = f"kernel void nothing_{random.getrandbits(64)}(void) {{}}"
    cl.Program(queue.context, source).build(cache_dir=False).all_kernels()[0](
        queue, (1,), (1,)
    ).wait()


def first_uses():
    """A constant of its own keeps the model out of the driver's cache."""
    sd, y, made = 1 + random.random(), np.zeros(20), {}

    def make():
        made["model"] = clr.smc.Model(
            lambda rng: rng.normal(),
            lambda rng, x, rho: rng.normal(rho * x, sd),
            lambda y, x: log_normal(y, x, 1),
            {"rho": 0.9},
            observe=lambda rng, x: rng.normal(x),
        )
        made["model"].simulate(20)

    def run(n):
        made["filter"] = clr.smc.ParticleFilter(made["model"], n)
        made["filter"].run(y)

    return {
        "Making and simulating the model": seconds(make),
        "A filter of 500 particles": seconds(lambda: run(500)),
        "A filter of 2,000": seconds(lambda: run(2000)),
        "A batch": seconds(lambda: made["filter"].log_likelihood(y, size=8)),
        "A forecast": seconds(lambda: made["filter"].forecast(5, 100)),
        "A filter of 200,000": seconds(lambda: run(200_000)),
    }


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    first_uses()  # which builds all that models have in common
    empties, rounds = [], []
    for _ in range(3):
        empties += [seconds(empty_program) for _ in range(3)]
        rounds.append(first_uses())
    times = {name: statistics.median(each[name] for each in rounds) for name in rounds[0]}
    times["All of those"] = sum(times.values())
    rows = [
        [name, f"{x:.2f}", f"{x / statistics.median(empties):.1f}"] for name, x in times.items()
    ]
    report.table("compiling", ["First use", "Seconds", "Empty programs"], rows)

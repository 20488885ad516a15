"""The butterfly's error against N at radix 2, against its depth, and against a two-stage split."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from harness import Report, power

import clresample as clr

RUNS = 4000
SWEEPS = {
    "N at radix 2": [(2,) * k for k in (4, 6, 8, 10, 12, 14)],
    "depth at N = 2^12": [(round(4096 ** (1 / k)),) * k for k in (1, 2, 3, 4, 6, 12)],
    "split at N = 2^10": [(2**k, 2 ** (10 - k)) for k in (1, 2, 3, 5, 7, 9)],
}
COUNTS = range(400)  # Poisson(100) has under 1e-100 of its mass beyond these
LOG_WEIGHTS = np.array([x * math.log(100) - math.lgamma(x + 1) for x in COUNTS])


class Case(NamedTuple):
    draw: Callable  # x, from a NumPy generator and a shape
    log_weight: Callable
    variance: float  # of x under the weights


def poisson_variance() -> float:
    """The weight is proportional to the probability, so the weighted law is its square."""
    masses = [Fraction(100**x, math.factorial(x)) ** 2 for x in COUNTS]
    total, first, second = (sum(x**k * masses[x] for x in COUNTS) for k in range(3))
    return float(second / total - (first / total) ** 2)


CASES = {
    "Uniform": Case(lambda g, shape: g.uniform(-20, 20, shape), lambda x: -(x**2) / 200, 77.374),
    "Poisson": Case(lambda g, shape: g.poisson(100, shape), LOG_WEIGHTS.take, poisson_variance()),
}


def scaled_error(
    case: Case, radices: tuple[int, ...], noise: np.random.Generator, rng: clr.random.Generator
) -> float:
    """N times the mean squared error that resampling adds to the weighted mean."""
    n, errors = math.prod(radices), []
    for _ in range(10):
        x = case.draw(noise, (RUNS // 10, n))
        log_w = case.log_weight(x)
        ancestors = clr.resample(log_w, clr.Butterfly(radices), log=True, rng=rng)
        w = np.exp(log_w - log_w.max(axis=1, keepdims=True))
        drawn = np.take_along_axis(x, ancestors, 1)
        errors += list(drawn.mean(axis=1) - np.average(x, axis=1, weights=w))
    return n * np.mean(np.square(errors))


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    header = ["N", "Stages", "Radix"]
    rows = [
        [power(math.prod(radices)), len(radices), " and ".join(map(str, dict.fromkeys(radices)))]
        for sweep in SWEEPS.values()
        for radices in sweep
    ]
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.3))
    for k, (name, case) in enumerate(CASES.items()):
        print(f"{name}: the variance under the weights is {case.variance:.3f}", flush=True)
        noise, rng, cells = np.random.default_rng(1), clr.random.default_rng(1), []
        for axis, (title, sweep) in zip(axes, SWEEPS.items(), strict=True):
            labels = [f"{r[0]}, {r[1]}" if len(r) == 2 else f"{r[0]}^{len(r)}" for r in sweep]
            found = [scaled_error(case, radices, noise, rng) for radices in sweep]
            law = [case.variance * sum(1 - 1 / r for r in radices) for radices in sweep]
            axis.plot(labels, law, f"C{k}", label=f"{name}, law")
            axis.plot(labels, found, f"C{k}o", label=f"{name}, measured")
            axis.set(title=title, xlabel="radices")
            cells += zip(found, law, strict=True)
        header += [f"{name}, measured", f"{name}, law"]
        for row, pair in zip(rows, cells, strict=True):
            row += map(round, pair)
    axes[0].set_ylabel("N times the squared error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper center", ncols=4)
    figure.subplots_adjust(top=0.8)
    report.table("butterfly_error", header, rows, timed=False)
    report.plot("butterfly_error", figure)

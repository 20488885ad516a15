"""The butterfly's error against N at radix 2, against its depth, and against a two-stage split."""

import math

import matplotlib.pyplot as plt
import numpy as np
from harness import Report, power

import clresample as clr

VARIANCE, RUNS = 77.374, 4000  # of x under the weights
SWEEPS = {
    "N at radix 2": [(2,) * k for k in (4, 6, 8, 10, 12, 14)],
    "depth at N = 2^12": [(round(4096 ** (1 / k)),) * k for k in (1, 2, 3, 4, 6, 12)],
    "split at N = 2^10": [(2**k, 2 ** (10 - k)) for k in (1, 2, 3, 5, 7, 9)],
}


def scaled_error(radices, noise, rng):
    """N times the mean squared error that resampling adds to the weighted mean."""
    n, errors = math.prod(radices), []
    for _ in range(10):
        x = noise.uniform(-20, 20, (RUNS // 10, n))
        w = np.exp(-(x**2) / 200)
        drawn = np.take_along_axis(x, clr.resample(w, clr.Butterfly(radices), rng=rng), 1)
        errors += list(drawn.mean(axis=1) - np.average(x, axis=1, weights=w))
    return n * np.mean(np.square(errors))


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    noise, rng, rows = np.random.default_rng(1), clr.random.default_rng(1), []
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.3))
    for axis, (title, sweep) in zip(axes, SWEEPS.items(), strict=True):
        labels = [f"{r[0]}, {r[1]}" if len(r) == 2 else f"{r[0]}^{len(r)}" for r in sweep]
        found = [scaled_error(radices, noise, rng) for radices in sweep]
        law = [VARIANCE * sum(1 - 1 / r for r in radices) for radices in sweep]
        axis.plot(labels, law, label="law")
        axis.plot(labels, found, "o", label="measured")
        axis.set(title=title, xlabel="radices")
        for cells in zip(sweep, labels, found, law, strict=True):
            radices, (measured, predicted) = cells[0], cells[2:]
            named = " and ".join(map(str, dict.fromkeys(radices)))
            rows.append(
                [power(math.prod(radices)), len(radices), named, round(measured), round(predicted)]
            )
    axes[0].set_ylabel("N times the squared error")
    axes[0].legend()
    report.table("butterfly_error", ["N", "Stages", "Radix", "Measured", "Law"], rows, timed=False)
    report.plot("butterfly_error", figure)

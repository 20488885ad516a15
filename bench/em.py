"""SMC-EM for stochastic volatility at the published setting, beside the exact maximum."""

import time

import matplotlib.pyplot as plt
import numpy as np
from harness import Report
from scipy import optimize, stats

import clresample as clr

TRUTH, START, GRID = (0.975, 0.63, 0.16), (0.8, 1.0, 0.3), np.linspace(-5, 5, 801)


def log_likelihood(y, alpha, beta, sigma):
    """By quadrature."""
    width, total = GRID[1] - GRID[0], 0
    kernel, density = (
        stats.norm.pdf(GRID[:, None], alpha * GRID, sigma),
        stats.norm.pdf(GRID, 0, sigma),
    )
    for each in stats.norm.pdf(y[:, None], 0, beta * np.exp(GRID / 2)):
        mass = density * each * width
        total, density = total + np.log(mass.sum()), kernel @ mass / mass.sum()
    return total


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    y = clr.smc.StochasticVolatility(*TRUTH).simulate(101, 1)[1]
    bounds = (-0.999, 0.999), (0.1, 3), (0.02, 1)
    best = optimize.minimize(lambda p: -log_likelihood(y, *p), TRUTH, bounds=bounds).x
    found = {"the truth": (TRUTH, ""), "the start": (START, ""), "the exact maximum": (best, "")}
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.3))
    for scheme in "systematic", "butterfly":
        start = time.perf_counter()
        path = clr.smc.StochasticVolatility(*START).em(y, 2**16, 100, rng=1, scheme=scheme)
        found[f"EM, {scheme}"] = path[-1], f"{time.perf_counter() - start:.0f}"
        for axis, values in zip(axes, path.T, strict=True):
            axis.plot(values, label=scheme)
    for axis, name, true, exact in zip(axes, ("alpha", "beta", "sigma"), TRUTH, best, strict=True):
        axis.axhline(true, color="k", label="truth")
        axis.axhline(exact, color="k", linestyle=":", label="exact maximum")
        axis.set(title=name, xlabel="iteration")
    axes[0].legend()
    rows = [
        [name, *(f"{x:.3f}" for x in values), f"{log_likelihood(y, *values):.2f}", seconds]
        for name, (values, seconds) in found.items()
    ]
    report.table("em", ["", "alpha", "beta", "sigma", "Log-likelihood", "Seconds"], rows)
    report.plot("em", figure)

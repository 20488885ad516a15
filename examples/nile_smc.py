"""The filter of nile.py with no particle on the host, and a plot of the river's level."""

import argparse
import time

import numpy as np
from matplotlib.figure import Figure
from nile import FIRST_MEAN, FIRST_VARIANCE, FLOWS, NOISE_VARIANCE, STEP_VARIANCE

import clresample as clr

MODEL = clr.smc.Model(
    initial="x[0] = first_mean + first_sd * normal();",
    transition="x[0] += step_sd * normal();",
    log_likelihood="return log_normal(y[0], x[0], noise_sd);",
    parameters={
        "first_mean": FIRST_MEAN,
        "first_sd": FIRST_VARIANCE**0.5,
        "step_sd": STEP_VARIANCE**0.5,
        "noise_sd": NOISE_VARIANCE**0.5,
    },
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=2**20)
    parser.add_argument("--plot", default="nile.png")
    options = parser.parse_args()
    particles = clr.smc.ParticleFilter(MODEL, options.particles, rng=1)
    particles.run(FLOWS[:2])  # builds the kernels
    start = time.perf_counter()
    result = particles.run(FLOWS)
    print(f"log-likelihood {result.log_likelihood:.5f}, last level {result.mean[-1, 0]:.2f}")
    print(f"{time.perf_counter() - start:.2f} s on {clr.default_queue().device.name}")

    years, mean, sd = 1871 + np.arange(len(FLOWS)), result.mean[:, 0], result.var[:, 0] ** 0.5
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    axis = figure.add_subplot(xlabel="year", ylabel="flow at Aswan")
    axis.plot(years, FLOWS, "k.", label="observed")
    axis.plot(years, mean, label="filtered level")
    axis.fill_between(years, mean - 2 * sd, mean + 2 * sd, alpha=0.2, label="2 standard deviations")
    axis.legend()
    figure.savefig(options.plot)

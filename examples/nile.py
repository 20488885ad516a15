"""A bootstrap filter in NumPy over the Nile's flows, which resamples with clresample."""

import argparse
import time
from pathlib import Path

import numpy as np

import clresample as clr

FLOWS = np.loadtxt(Path(__file__).with_suffix(".txt"))
FIRST_MEAN, FIRST_VARIANCE, STEP_VARIANCE, NOISE_VARIANCE = 1000.0, 1e5, 1469.1, 15099.0


def log_normal(x, variance):
    return -0.5 * (x**2 / variance + float(np.log(2 * np.pi * variance)))


def kalman():
    """The exact log-likelihood."""
    mean, variance, total = FIRST_MEAN, FIRST_VARIANCE, 0.0
    for flow in FLOWS:
        total += log_normal(flow - mean, variance + NOISE_VARIANCE)
        gain = variance / (variance + NOISE_VARIANCE)
        mean, variance = mean + gain * (flow - mean), (1 - gain) * variance + STEP_VARIANCE
    return total


def bootstrap(n):
    """The estimated log-likelihood, and the seconds spent resampling."""
    noise, rng = np.random.default_rng(1), clr.random.default_rng(1)
    clr.resample(np.zeros(n, np.float32), log=True)  # builds the kernels
    level = FIRST_MEAN + FIRST_VARIANCE**0.5 * noise.standard_normal(n, np.float32)
    total = seconds = 0.0
    for flow in FLOWS.tolist():
        log_weights = log_normal(flow - level, NOISE_VARIANCE)
        total += clr.logsumexp(log_weights) - np.log(n)
        start = time.perf_counter()
        ancestors = clr.resample(log_weights, log=True, rng=rng)
        seconds += time.perf_counter() - start
        level = level[ancestors] + STEP_VARIANCE**0.5 * noise.standard_normal(n, np.float32)
    return total, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=2**20)
    n = parser.parse_args().particles
    estimate, seconds = bootstrap(n)
    print(f"log-likelihood, {n:,} particles: {estimate:.5f}")
    print(f"log-likelihood, Kalman filter: {kalman():.5f}")
    print(
        f"resampling: {seconds:.3f} s for {len(FLOWS)} steps on {clr.default_queue().device.name}"
    )

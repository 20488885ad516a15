"""A gamma-Poisson Gibbs sampler that stays on the device, with a chain for each work-item.

Counts y_k ~ Poisson(rate_k t_k), with rate_k ~ Gamma(ALPHA, rate beta) and beta ~ Gamma(GAMMA, rate
DELTA). The rates integrate out, so one quadrature over beta gives the posterior to compare with.
"""

from pathlib import Path

import numpy as np
import pyopencl as cl
import pyopencl.array

import clresample as clr

ALPHA, GAMMA, DELTA = 1.8, 0.1, 1.0
CHAINS, WARM_UP, SWEEPS = 4096, 20, 200


def sample(counts, exposures):
    """The posterior means of the rates and of beta."""
    queue, bits = clr.default_queue(), clr.random.XORWOW(1)
    source = clr.random.kernel_source(bits) + Path(__file__).with_suffix(".cl").read_text()
    gibbs = cl.Kernel(cl.Program(queue.context, source).build(), "gibbs")
    states = bits.device_streams(CHAINS)
    data = cl.array.to_device(queue, np.array([counts, exposures], np.float32))
    sums = cl.array.to_device(queue, np.zeros((len(counts) + 1, CHAINS), np.float32))
    numbers = *np.int32([len(counts), WARM_UP, SWEEPS]), *np.float32([ALPHA, GAMMA, DELTA])
    gibbs(queue, (CHAINS,), None, states.data, data.data, sums.data, *numbers)
    return sums.get().mean(axis=1) / SWEEPS


def integrate(counts, exposures):
    beta = np.linspace(1e-4, 30, 100_000)[:, None]
    terms = ALPHA * np.log(beta) - (counts + ALPHA) * np.log(exposures + beta)
    log_density = terms.sum(axis=1, keepdims=True) + (GAMMA - 1) * np.log(beta) - DELTA * beta
    density = np.exp(log_density - log_density.max())
    means = np.hstack([(counts + ALPHA) / (exposures + beta), beta])
    return (density * means).sum(axis=0) / density.sum()


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    exposures = rng.uniform(1, 30, 10)
    counts = rng.poisson(rng.gamma(ALPHA, 0.5, 10) * exposures)
    names = [f"rate {k}" for k in range(10)] + ["beta"]
    print(f"{'':8}{'Gibbs':>8}{'exact':>8}")
    for row in zip(names, sample(counts, exposures), integrate(counts, exposures), strict=True):
        print("{:8}{:8.4f}{:8.4f}".format(*row))

"""The stochastic volatility filter as a user of numba, JAX or `particles` would write it.

Each resamples systematically at every step, and returns the log-likelihood.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import blackjax.smc.resampling
import jax
import jax.numpy as jnp
import numba
import numpy as np
import particles
from particles import state_space_models

import clresample as clr

MODEL = clr.smc.StochasticVolatility(stationary=True)
ALPHA, BETA, SIGMA = MODEL.parameters.values()
FIRST_SD, CONSTANT = SIGMA / np.sqrt(1 - ALPHA**2), -0.5 * np.log(2 * np.pi * BETA**2)


RNG, POOL = np.random.default_rng(1), ThreadPoolExecutor(os.cpu_count())


# A Generator's ziggurat is twice as fast as numba's np.random. These weights cannot overflow, so
# the loop needs no pass for their maximum.
@numba.njit(fastmath=True, nogil=True)
def _one_with_numba(series, n, rng):
    x, moved, w, total = FIRST_SD * rng.standard_normal(n), np.empty(n), np.empty(n), 0.0
    for y in series:
        mass, scaled = 0.0, (y / BETA) ** 2
        for i in range(n):
            w[i] = np.exp(-0.5 * (x[i] + scaled * np.exp(-x[i])))
            mass += w[i]
        spacing = mass / n
        total += CONSTANT + np.log(spacing)
        gap, parent = w[0] - rng.random() * spacing, 0  # from the point to its parent's end
        for i in range(n):
            while gap < 0 and parent < n - 1:
                parent += 1
                gap += w[parent]
            moved[i] = ALPHA * x[parent] + SIGMA * rng.standard_normal()
            gap -= spacing
        x, moved = moved, x
    return total


def with_numba(series, n):
    return _one_with_numba(series, n, RNG)


def batch_with_numba(series, n, filters):
    return list(POOL.map(partial(_one_with_numba, series, n), RNG.spawn(filters)))


def stepper_with_numpy(n):
    """Return an online filter's step, which gives the mean, the variance and the ESS."""
    x, points = FIRST_SD * RNG.standard_normal(n), np.arange(n) / n

    def step(y):
        nonlocal x
        x = ALPHA * x + SIGMA * RNG.standard_normal(n)
        w = np.exp(-0.5 * (x + (y / BETA) ** 2 * np.exp(-x)))
        w /= w.sum()
        mean = w @ x
        summary = mean, w @ (x - mean) ** 2, 1 / (w @ w)
        x = x.take(w.cumsum().searchsorted(points + RNG.random() / n), mode="clip")
        return summary

    return step


def _one_with_jax(key, series, n):
    def step(x, inputs):
        key, y = inputs
        for_noise, for_resampling = jax.random.split(key)
        log_w = CONSTANT - 0.5 * (x + y**2 * jnp.exp(-x) / BETA**2)
        total = jax.nn.logsumexp(log_w)
        ancestors = blackjax.smc.resampling.systematic(for_resampling, jnp.exp(log_w - total), n)
        return ALPHA * x[ancestors] + SIGMA * jax.random.normal(for_noise, (n,)), total - np.log(n)

    first, rest = jax.random.split(key)
    x = FIRST_SD * jax.random.normal(first, (n,))
    return jax.lax.scan(step, x, (jax.random.split(rest, len(series)), series))[1].sum()


@partial(jax.jit, static_argnums=(1, 2))
def _with_jax(series, n, filters):
    if filters is None:
        return _one_with_jax(jax.random.key(0), series, n)
    keys = jax.random.split(jax.random.key(0), filters)
    return jax.vmap(lambda key: _one_with_jax(key, series, n))(keys)


def with_jax(series, n, filters=None):
    return np.asarray(_with_jax(series.astype(np.float32), n, filters))


def with_particles(series, n):
    model = state_space_models.StochVol(mu=2 * np.log(BETA), rho=ALPHA, sigma=SIGMA)
    run = particles.SMC(
        fk=state_space_models.Bootstrap(model, series), N=n, ESSrmin=1, collect="off"
    )
    run.run()
    return run.logLt


def smooth_with_particles(series, n, size):
    model = state_space_models.StochVol(mu=2 * np.log(BETA), rho=ALPHA, sigma=SIGMA)
    run = particles.SMC(
        fk=state_space_models.Bootstrap(model, series), N=n, collect="off", store_history=True
    )
    run.run()
    return run.hist.backward_sampling_mcmc(size)

"""The stochastic volatility filter as a user of numba, JAX or `particles` would write it.

Each resamples systematically at every step, and returns the log-likelihood.
"""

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


@numba.njit(fastmath=True)
def with_numba(series, n):
    x, moved, w, total = FIRST_SD * np.random.standard_normal(n), np.empty(n), np.empty(n), 0.0  # noqa: NPY002
    for y in series:
        for i in range(n):
            w[i] = -0.5 * (x[i] + y * y / BETA**2 * np.exp(-x[i]))
        largest, mass = w.max(), 0.0
        for i in range(n):
            w[i] = np.exp(w[i] - largest)
            mass += w[i]
        total += CONSTANT + largest + np.log(mass / n)
        offset, parent, below = np.random.random(), 0, w[0]  # noqa: NPY002
        for i in range(n):
            while below < (i + offset) * (mass / n) and parent < n - 1:
                parent += 1
                below += w[parent]
            moved[i] = ALPHA * x[parent] + SIGMA * np.random.standard_normal()  # noqa: NPY002
        x, moved = moved, x
    return total


@numba.njit(parallel=True)
def batch_with_numba(series, n, filters):
    totals = np.empty(filters)
    for k in numba.prange(filters):
        totals[k] = with_numba(series, n)
    return totals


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

"""A step of the stochastic volatility filter at 2^20, resampling each time, beside the peers'."""

import blackjax.smc.resampling
import jax
import jax.numpy as jnp
import numpy as np
import particles
from harness import Report, ms, race
from particles import state_space_models

import clresample as clr

N, STEPS = 2**20, 20
MODEL = clr.smc.StochasticVolatility(stationary=True)
ALPHA, BETA, SIGMA = MODEL.parameters.values()
Y = MODEL.simulate(STEPS, 1)[1]


@jax.jit
def with_jax(key, series):
    def step(x, inputs):
        key, y = inputs
        for_noise, for_resampling = jax.random.split(key)
        x = ALPHA * x + SIGMA * jax.random.normal(for_noise, (N,))
        log_w = -0.5 * (np.log(2 * np.pi * BETA**2) + x + y**2 * jnp.exp(-x) / BETA**2)
        total = jax.nn.logsumexp(log_w)
        ancestors = blackjax.smc.resampling.systematic(for_resampling, jnp.exp(log_w - total), N)
        return x[ancestors], total - np.log(N)

    first, rest = jax.random.split(key)
    x = SIGMA / np.sqrt(1 - ALPHA**2) * jax.random.normal(first, (N,))
    return jax.lax.scan(step, x, (jax.random.split(rest, STEPS), series))[1].sum()


def with_particles():
    model = state_space_models.StochVol(mu=2 * np.log(BETA), rho=ALPHA, sigma=SIGMA)
    run = particles.SMC(fk=state_space_models.Bootstrap(model, Y), N=N, ESSrmin=1, collect="off")
    run.run()
    return run.logLt


def ours(**options):
    particles = clr.smc.ParticleFilter(MODEL, N, threshold=1, rng=1, **options)
    return lambda: particles.run(Y).log_likelihood


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    filters = {
        "clresample": ours(),
        "clresample, in place": ours(in_place=True),
        "clresample, float64": ours(dtype=np.float64),
        "JAX with BlackJAX": lambda: float(with_jax(jax.random.key(0), Y.astype("f4"))),
        "particles": with_particles,
    }
    times, floors = race(filters), {"JAX with BlackJAX": "4x", "particles": "6x"}
    rows = [
        [
            name,
            ms(times[name] / STEPS),
            f"{times[name] / times['clresample']:.1f}x",
            floors.get(name, ""),
            f"{run():.2f}",
        ]
        for name, run in filters.items()
    ]
    report.table("filters", ["Filter", "ms a step", "Over ours", "Floor", "Log-likelihood"], rows)

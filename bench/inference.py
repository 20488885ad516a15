"""Searches and profiles beside pypomp, smoothing beside `particles`, and the samplers' own time."""

import time
import warnings
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import models
import numpy as np
import pypomp
from harness import COMPARISON, Report, against
from scipy import special
from volatility_peers import MODEL, smooth_with_particles

import clresample as clr
from clresample.smc._filtering.runs import BatchRunner

SEARCHES, PARTICLES, ITERATIONS = 8, 1000, 10
SD, CONSTRAINTS = (
    {"Beta": 0.02, "rho": 0.02, "eta": 0.02},
    {"Beta": (0, None), "rho": (0, 1), "eta": (0, 1)},
)


def measles():
    """Return a series, our filter, and pypomp's model."""
    y, model, logit = models.outbreak(), models.MEASLES, jax.scipy.special.logit

    def scaled(positive, share):
        return lambda p: {
            **p,
            "Beta": positive(p["Beta"]),
            "rho": share(p["rho"]),
            "eta": share(p["eta"]),
        }

    scales = pypomp.ParTrans(scaled(jnp.log, logit), scaled(jnp.exp, jax.nn.sigmoid))
    functions = models.measles_start, models.measles_step, models.measles_density
    peer = models.as_pomp(model, y, functions, 7, par_trans=scales)
    return y, clr.smc.ParticleFilter(model, PARTICLES, threshold=1, rng=1), peer


def searches():
    (y, pf, peer), model = measles(), models.MEASLES
    start = {"Beta": np.linspace(3, 5, SEARCHES)}
    starts = [{**model.parameters, "Beta": float(each)} for each in start["Beta"]]
    steps = pypomp.RWSigma({**dict.fromkeys(model.parameters, 0.0), **SD}, ["eta"])

    def with_pypomp():
        theta = pypomp.PompParameters(starts)
        peer.mif(J=PARTICLES, M=ITERATIONS, rw_sd=steps, theta=theta, key=jax.random.key(0))
        peer.results_history.clear()

    ours = partial(
        clr.smc.if2, pf, y, start, SD, ITERATIONS, constraints=CONSTRAINTS, initial=["eta"]
    )
    name = (
        f"`if2`, measles, {SEARCHES} searches of {PARTICLES:,} particles, {ITERATIONS} iterations"
    )
    return name, ours, {"pypomp": with_pypomp}


def profiles():
    (y, pf, peer), model = measles(), models.MEASLES
    grid, betas = np.linspace(0.025, 0.1, 12), [3.2, 4.2]
    sd = {name: SD[name] for name in ("Beta", "eta")}
    starts = [{**model.parameters, "rho": float(x), "Beta": beta} for x in grid for beta in betas]
    steps = pypomp.RWSigma({**dict.fromkeys(model.parameters, 0.0), **sd}, ["eta"])

    def with_pypomp():
        theta = pypomp.PompParameters(starts)
        peer.mif(J=PARTICLES, M=2 * ITERATIONS, rw_sd=steps, theta=theta, key=jax.random.key(0))
        peer.pfilter(J=PARTICLES, reps=10, key=jax.random.key(1))
        totals = np.asarray(peer.results_history[-1].logLiks).reshape(len(grid), len(betas), -1)
        peer.results_history.clear()
        return pypomp.mcap(grid, special.logsumexp(totals, axis=2, b=0.1).max(axis=1)).ci

    def ours():
        arguments = pf, y, "rho", grid, {"Beta": betas}, sd, 2 * ITERATIONS
        return clr.smc.profile(*arguments, constraints=CONSTRAINTS, initial=["eta"]).interval

    print("Intervals:", ours(), with_pypomp())
    name = f"`profile`, measles, 12 values of 2 starts, {2 * ITERATIONS} iterations, 10 replicates"
    return name, ours, {"pypomp": with_pypomp}


def smoothing():
    y, pf = MODEL.simulate(750, 1)[1], clr.smc.ParticleFilter(MODEL, 1000, rng=1)
    name = "`smooth`, volatility, 750 steps, 1,000 particles and paths"
    return (
        name,
        partial(pf.smooth, y, 1000),
        {"particles": partial(smooth_with_particles, y, 1000, 1000)},
    )


def share_outside(method):
    """Return the seconds of a call, and the share of them that is not spent in running filters."""
    inside, estimate = [], BatchRunner.estimate

    def timed(*arguments):
        start = time.perf_counter()
        found = estimate(*arguments)
        inside.append(time.perf_counter() - start)
        return found

    method()
    with mock.patch.object(BatchRunner, "estimate", timed):
        start = time.perf_counter()
        method()
        seconds = time.perf_counter() - start
    return f"{seconds:.2f}", f"{1 - sum(inside) / seconds:.0%}"


def samplers():
    y, pf = MODEL.simulate(100, 1)[1], clr.smc.ParticleFilter(MODEL, 200, rng=1)
    bounds, noise = {"alpha": (0, 1), "beta": (0, 2), "sigma": (0, 1)}, np.random.default_rng(1)
    draws = {name: noise.uniform(*each, 500) for name, each in bounds.items()}
    arguments = pf, y, lambda _: 0
    chains = partial(clr.smc.pmmh, *arguments, MODEL.parameters, 1000, constraints=bounds)
    yield "`pmmh`, 4 chains of 1,500", *share_outside(chains)
    yield (
        "`tempering`, 500 draws",
        *share_outside(partial(clr.smc.tempering, *arguments, draws, constraints=bounds)),
    )


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    warnings.filterwarnings("ignore", "The (chains have not mixed|interval reaches)")
    report.table("samplers", ["Call", "Seconds", "Outside the filters"], list(samplers()))
    report.table(
        "inference", COMPARISON, [against(*each()) for each in (smoothing, searches, profiles)]
    )

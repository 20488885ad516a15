"""The block filter beside the plain one and NumPy, and how the time grows with the units."""

import tracemalloc
from functools import partial

import numpy as np
from harness import COMPARISON, Report, against, ms, race

import clresample as clr
from clresample._runtime.queues import runtime_for
from clresample.smc.functions import log_normal

STEPS, RNG = 50, np.random.default_rng(1)


def move(rng, a, b, precision=()):
    """A step of two states in each unit of a ring. The last axis is that of units."""
    neighbours = np.roll(a, 1, -1) + np.roll(a, -1, -1)
    return {
        "a": 0.5 * a + 0.2 * neighbours + 0.1 * b + rng.standard_normal(a.shape, *precision),
        "b": 0.8 * b + 0.5 * rng.standard_normal(a.shape, *precision),
    }


def ring(units):
    """Return the model and a series."""
    model = clr.smc.Model(
        lambda: {},
        move,
        lambda y, a: log_normal(y, a, 1),
        observe=lambda rng, a: rng.normal(a),
        states={"a": units, "b": units},
        units=units,
        observe_initial=False,
    )
    return model, model.simulate(STEPS, 1)[1]


def with_numpy(y, n, size=2):
    """A block filter in float32, which resamples all its blocks systematically in one pass."""
    units, total = y.shape[1], 0.0
    blocks, states = units // size, dict.fromkeys("ab", np.zeros((n, units), np.float32))
    for seen in y:
        states = move(RNG, **states, precision=[np.float32])
        logs = -0.5 * ((seen - states["a"]) ** 2).T.reshape(blocks, size, n).sum(axis=1)
        largest = logs.max(axis=1, keepdims=True)
        sums = np.exp(logs - largest).cumsum(axis=1, dtype=float)
        total += (largest + np.log(sums[:, -1:] / n)).sum() - 0.5 * units * np.log(2 * np.pi)
        ends = (sums * (n / sums[:, -1:]) + RNG.random((blocks, 1))).astype(int).clip(max=n)
        counts = np.diff(ends, prepend=0)
        counts[:, -1] += n - ends[:, -1]
        rows = np.repeat(np.tile(np.arange(n), blocks), counts.ravel()).reshape(blocks, n)
        places = rows.T * blocks + np.arange(blocks)
        states = {
            k: x.reshape(-1, size).take(places, axis=0).reshape(n, units) for k, x in states.items()
        }
    return total


def likelihood(model, y, n, blocks):
    return partial(
        clr.smc.ParticleFilter(model, n, threshold=1, rng=1, blocks=blocks).log_likelihood, y
    )


def comparisons():
    model, y = ring(40)
    for n in 2000, 20_000:
        ours, case = likelihood(model, y, n, 2), f"40 units in pairs, {n:,} particles"
        print(f"Log-likelihoods: {ours():.1f}, and in NumPy {with_numpy(y, n):.1f}")
        yield case, ours, {"our plain filter": likelihood(model, y, n, None)}
        yield case, ours, {"NumPy": partial(with_numpy, y, n)}


def peak_megabytes(job):
    """Return the most that the host allocates in a job, and what the device's pool then holds."""
    pool = runtime_for(clr.default_queue()).pool
    pool.clear()
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{(peak + pool.nbytes) / 1e6:.1f}"


def growth():
    pf = clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 1000, rng=1)
    sd, bounds = {"beta": 0.02, "sigma": 0.02}, {"beta": (0, None), "sigma": (0, None)}
    panels = {
        units: clr.smc.Panel({k: RNG.normal(size=50 + k % 20 * 5) for k in range(units)}, ["beta"])
        for units in (20, 200, 2000)
    }
    families = {
        **{
            f"A block filter of {n:,} particles, in pairs": {
                units: likelihood(*ring(units), n, 2) for units in (100, 1000)
            }
            for n in (1000, 2000)
        },
        "A panel's likelihood": {k: partial(pf.log_likelihood, x) for k, x in panels.items()},
        "An iteration of `if2` on a panel": {
            k: partial(clr.smc.if2, pf, x, {}, sd, 1, constraints=bounds) for k, x in panels.items()
        },
    }
    for name, jobs in families.items():
        times = race(jobs)
        for units, job in jobs.items():
            ratio = times[units] / min(times.values())
            yield name, f"{units:,}", ms(times[units]), f"{ratio:.1f}", peak_megabytes(job)


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    report.table("blocks", COMPARISON, [against(*case) for case in comparisons()])
    report.table("units", ["Job", "Units", "ms", "Time over the fewest's", "MB"], list(growth()))

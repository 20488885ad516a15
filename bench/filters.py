"""The stochastic volatility filter beside the peers', from 100 particles to 2^22 and in batches."""

from functools import partial

import matplotlib.pyplot as plt
from harness import COMPARISON, Report, against, race
from volatility_peers import (
    MODEL,
    batch_with_numba,
    stepper_with_numpy,
    with_jax,
    with_numba,
    with_particles,
)

import clresample as clr

SERIES = MODEL.simulate(750, 1)[1].astype(float)
SIZES = [100, 300, 1000, 3000, 10_000, 2**15, 2**16, 2**18, 2**20, 2**22]
PEERS = {"numba": with_numba, "JAX": with_jax, "particles": with_particles}


def ours(n):
    return clr.smc.ParticleFilter(MODEL, n, threshold=1, rng=1)


def comparisons():
    for n in 1000, 5000:
        peer = {"NumPy": partial(stepper_with_numpy(n), 0.3)}
        yield f"`step`, {n:,} particles", partial(ours(n).step, 0.3), peer
    for n, steps in (32, 750), (100, 750), (1000, 750), (10_000, 750), (2**20, 20):
        peers = {name: partial(peer, SERIES[:steps], n) for name, peer in PEERS.items()}
        yield f"`run`, {n:,} particles, {steps} steps", partial(ours(n).run, SERIES[:steps]), peers
    yield (
        "`log_likelihood`, 64 filters of 1,000, 750 steps",
        partial(ours(1000).log_likelihood, SERIES, size=64),
        {
            "numba, all cores": partial(batch_with_numba, SERIES, 1000, 64),
            "JAX with vmap": partial(with_jax, SERIES, 1000, 64),
        },
    )
    kept = clr.smc.ParticleFilter(MODEL, 200, threshold=1, rng=1, genealogy=True)
    yield (
        "`run_batch` with the genealogy, 256 filters of 200, 100 steps",
        partial(kept.run_batch, SERIES[:100], size=256),
        {"our own, without it": partial(ours(200).run_batch, SERIES[:100], size=256)},
    )


def sweep():
    found = []
    for n in SIZES:
        series = SERIES[: max(2**21 // n, 4)]
        runs = {name: partial(peer, series, n) for name, peer in PEERS.items()}
        times = race({"clresample": partial(ours(n).run, series), **runs}, rounds=3)
        found.append({name: 1e9 * each / n / len(series) for name, each in times.items()})
        print(n, {name: round(each, 1) for name, each in found[-1].items()}, flush=True)
    figure, axis = plt.subplots(figsize=(7, 4))
    for name in found[0]:
        axis.loglog(SIZES, [each[name] for each in found], "o-", label=name)
    axis.set(xlabel="particles", ylabel="ns for a step of one particle")
    axis.legend()
    return figure


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    report.table("filters", COMPARISON, [against(*case) for case in comparisons()])
    report.plot("filters", sweep())

"""Filters on a GPU, beside JAX with BlackJAX and pypomp on the same card.

It needs JAX with CUDA. Set XLA_PYTHON_CLIENT_PREALLOCATE=false, or JAX takes most of the memory.
"""

from functools import partial

import jax
import london
import london_peer
from harness import COMPARISON, Report, against
from volatility_peers import MODEL, with_jax

import clresample as clr


def comparisons():
    series = MODEL.simulate(750, 1)[1].astype(float)
    for filters, n, steps in (None, 2**20, 100), (None, 2**24, 20), (4096, 256, 750):
        pf, y = clr.smc.ParticleFilter(MODEL, n, threshold=1, rng=1), series[:steps]
        yield (
            f"Volatility, {filters or 1:,} x {n:,} particles, {steps} steps",
            partial(pf.log_likelihood, y, size=filters),
            {"JAX": partial(with_jax, y, n, filters)},
        )
    reports, inputs, peer = london_peer.with_pypomp()
    for filters, n in (4, 1000), (100, 5000):
        pf = clr.smc.ParticleFilter(london.MODEL, n, threshold=1, rng=1)
        ours = partial(pf.log_likelihood, reports, size=filters, inputs=inputs)
        print(f"Mean log-likelihoods: {ours().mean():.1f}, and by pypomp {peer(n, filters):.1f}")
        case = f"London's measles, {filters} x {n:,} particles, 730 weeks"
        yield case, ours, {"pypomp": partial(peer, n, filters)}


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    if jax.default_backend() != "gpu":
        report.parser.error("JAX sees no GPU. Install it with its CUDA extra.")
    report.table("card_peers", COMPARISON, [against(*case) for case in comparisons()])

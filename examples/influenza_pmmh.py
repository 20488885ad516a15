"""Fits the rates of the model in influenza.py by particle MCMC, and plots traces and posteriors."""

import argparse
import math

from influenza import IN_BED, MODEL
from matplotlib.figure import Figure

import clresample as clr


def log_prior(rates):
    """Each rate is log-normal, with a median of 1 a day."""
    return sum(-0.5 * math.log(rate) ** 2 - math.log(rate) for rate in rates.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1500)
    parser.add_argument("--plot", default="influenza_pmmh.png")
    options = parser.parse_args()
    pf = clr.smc.ParticleFilter(MODEL, 200, rng=1)
    positive = dict.fromkeys(MODEL.parameters, (0, None))
    chain = clr.smc.pmmh(
        pf, IN_BED, log_prior, MODEL.parameters, options.draws, constraints=positive, progress=True
    )

    figure = Figure(figsize=(9, 6), layout="constrained")
    rows = figure.subplots(3, 2, width_ratios=(2, 1))
    for (trace, posterior), (name, draws) in zip(rows, chain.samples.items(), strict=True):
        print(f"{name}: {draws.mean():.2f} +- {draws.std():.2f} a day")
        trace.plot(draws.T, linewidth=0.5)
        trace.set(xlabel="draw", ylabel=name)
        posterior.hist(draws.ravel(), 30, density=True)
        posterior.set(xlabel=name)
    print(f"Accepted {chain.acceptance.mean():.0%} of the proposals.")
    figure.savefig(options.plot)

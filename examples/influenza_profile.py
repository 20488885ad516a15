"""A profile likelihood for the rate of recovery in influenza.py, by iterated filtering."""

import argparse

import numpy as np
from influenza import IN_BED, MODEL
from matplotlib.figure import Figure

import clresample as clr

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="influenza_profile.png")
    options = parser.parse_args()
    rates = np.linspace(0.38, 0.62, 25)
    pf = clr.smc.ParticleFilter(MODEL, 1000, rng=1)
    # `sd` leaves the rate of recovery out, so each of the 25 searches keeps its own.
    sd, positive = {"contact": 0.05, "onset": 0.05}, {"contact": (0, None), "onset": (0, None)}
    fit = clr.smc.if2(
        pf, IN_BED, {"recovery": rates}, sd, 60, constraints=positive, cooling=0.2, progress=True
    )
    profile = clr.smc.ParticleFilter(MODEL, 20_000, rng=2).log_likelihood(IN_BED, fit.parameters)
    least = profile.max() - 1.92  # half the 95% point of chi-square with one degree of freedom
    inside = rates[profile > least]
    print(
        f"Recovery is {rates[profile.argmax()]:.2f} a day, from {inside[0]:.2f} to "
        f"{inside[-1]:.2f}."
    )

    figure = Figure(figsize=(7, 4), layout="constrained")
    axis = figure.subplots()
    axis.plot(rates, profile, "o")
    axis.axhline(least, color="k", linestyle=":", label="95% interval")
    axis.set(xlabel="rate of recovery, per day", ylabel="profile log-likelihood")
    axis.legend()
    figure.savefig(options.plot)

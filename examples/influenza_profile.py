"""A profile likelihood for the rate of recovery in influenza.py, by iterated filtering."""

import argparse

import numpy as np
from influenza import IN_BED, MODEL

import clresample as clr

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="influenza_profile.png")
    options = parser.parse_args()
    pf, rates = clr.smc.ParticleFilter(MODEL, 1000, rng=1), np.linspace(0.38, 0.62, 25)
    sd, positive = {"contact": 0.05, "onset": 0.05}, {"contact": (0, None), "onset": (0, None)}
    found = clr.smc.profile(
        pf, IN_BED, "recovery", rates, {}, sd, 60, constraints=positive, cooling=0.2, progress=True
    )
    low, high = found.interval
    print(f"Recovery is {found.estimate:.2f} a day, from {low:.2f} to {high:.2f}.")
    found.plot().savefig(options.plot)

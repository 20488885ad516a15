"""A Rao-Blackwellised filter: the Nile's level from 1891 to 1908, whose steps are seldom large.

A particle draws only whether a step is large. Given those draws the level is normal, so the
particle carries its mean and variance, as a Kalman filter does.
"""

from pathlib import Path

import numpy as np

import clresample as clr
from clresample.smc.functions import kalman_update

FLOWS = np.loadtxt(Path(__file__).with_name("nile.txt"))[1891 - 1871 : 1909 - 1871]


def update(mean, variance, y, R):
    mean, variance, log_density = kalman_update(mean, variance, y, 1, R)
    return {"mean": mean, "variance": variance, "log_density": log_density}


def transition(rng, mean, variance, y, R):
    is_large = rng.random() < 0.05
    step = np.where(is_large, 50_000, 100)
    return {**update(mean, variance + step, y, R), "is_large": is_large}


MODEL = clr.smc.Model(
    initial=lambda y, R: update(1000, 1e5, y, R),
    transition=transition,
    log_likelihood=lambda log_density: log_density,
    parameters={"R": 15099},
    states=("mean", "variance", "log_density", "is_large"),
)

if __name__ == "__main__":
    pf = clr.smc.ParticleFilter(MODEL, 10_000, rng=1, genealogy=True)
    found = clr.smc.evaluate(pf, FLOWS)
    print(f"The log-likelihood is {found.log_likelihood:.3f}, with an error of {found.se:.3f}.")
    chances = MODEL.unpack(pf.run(FLOWS).sample_paths(2000, rng=1))["is_large"].mean(axis=0)
    print(f"The level most likely jumped in {1891 + chances.argmax()}, with {chances.max():.0%}.")

"""Simulates five outbreaks in a chain of towns, and filters them with and without blocks."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import clresample as clr
from clresample.smc.functions import log_poisson

TOWNS, WEEKS, PEOPLE, PARTICLES = 30, 40, 20_000, 2000
NEIGHBOURS = 1.0 * (abs(np.arange(TOWNS)[:, None] - np.arange(TOWNS)) == 1)


def transition(rng, S, I, C, neighbours, beta, travel):
    noise = rng.gamma(2, 0.5, TOWNS)
    force = beta * noise * (I + travel * neighbours @ I + 0.002) / PEOPLE
    infected = rng.binomial(S, -np.expm1(-force))
    return {"S": S - infected, "I": I + infected - rng.binomial(I, 0.2), "C": C + infected}


MODEL = clr.smc.Model(
    initial=lambda: {"S": PEOPLE, "I": 20 * (np.arange(TOWNS) % 6 == 0)},
    transition=transition,
    log_likelihood=lambda cases, C, rho: log_poisson(cases, rho * C + 0.1),
    observe=lambda rng, C, rho: rng.poisson(rho * C + 0.1),
    parameters={"neighbours": NEIGHBOURS, "beta": 0.3, "travel": 0.02, "rho": 0.1},
    states=dict.fromkeys("SIC", TOWNS),
    observed={"cases": TOWNS},
    accumulators=("C",),  # the week's new cases
    substeps=7,
    units=TOWNS,
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="metapopulation.png")
    options = parser.parse_args()
    states, cases = MODEL.simulate(WEEKS, rng=1)
    truth = MODEL.unpack(states)["I"]
    panels = {"The truth": truth}
    for name, blocks in ("Blocks of one town", 1), ("No blocks", None):
        result = clr.smc.ParticleFilter(MODEL, PARTICLES, rng=1, blocks=blocks).run(cases)
        mean = panels[name] = MODEL.unpack(result.mean)["I"]
        error = np.sqrt(np.mean((mean - truth) ** 2))
        print(f"{name}: log-likelihood {result.log_likelihood:.0f}, error {error:.0f} people")
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    for axis, (name, infectious) in zip(axes, panels.items(), strict=True):
        image = axis.imshow(infectious.T, vmin=0, vmax=truth.max(), origin="lower", aspect="auto")
        axis.set(title=name, xlabel="week")
    axes[0].set(ylabel="town")
    figure.colorbar(image, ax=axes, label="infectious people")
    figure.savefig(options.plot, dpi=90)

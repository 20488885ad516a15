"""Simulates an epidemic in 16 age groups, and filters it from the cases that are reported."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import clresample as clr
from clresample.smc.functions import log_negative_binomial_mean, negative_binomial_mean

GROUPS, WEEKS, DAYS = 16, 30, 7
AGES = 5 * np.arange(GROUPS)
# People meet mostly their own age, and children meet the most.
CONTACTS = (0.2 + np.exp(-abs(AGES[:, None] - AGES) / 5)) * np.outer(*[1.6 - AGES / 80] * 2)


def transition(rng, S, E, I, H, contacts, people, beta):
    exposed = rng.binomial(S, -np.expm1(-beta * contacts @ (I / people)))
    infectious = rng.binomial(E, -np.expm1(-1 / 3))
    recovered = rng.binomial(I, -np.expm1(-1 / 4))
    return {
        "S": S - exposed,
        "E": E + exposed - infectious,
        "I": I + infectious - recovered,
        "H": H + infectious,
    }


MODEL = clr.smc.Model(
    initial=lambda people: {"S": people - 2, "I": 2},
    transition=transition,
    log_likelihood=lambda cases, H, rho: log_negative_binomial_mean(cases, rho * H + 0.1, 10).sum(),
    observe=lambda rng, H, rho: negative_binomial_mean(rng, rho * H + 0.1, 10),
    parameters={
        "contacts": CONTACTS,
        "people": np.round(6e4 - 500 * AGES),
        "beta": 0.055,
        "rho": 0.1,
    },
    states=dict.fromkeys("SEIH", GROUPS),
    observed={"cases": GROUPS},
    accumulators=("H",),  # the week's new cases
    substeps=DAYS,
    observe_initial=False,
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="age_groups.png")
    options = parser.parse_args()
    states, cases = MODEL.simulate(WEEKS, rng=1)
    result = clr.smc.ParticleFilter(MODEL, 5000, rng=2).run({"cases": cases})
    truth, filtered = MODEL.unpack(states)["H"], MODEL.unpack(result.mean)["H"]
    scaled = cases / MODEL.parameters["rho"]
    for name, estimate in ("reports", scaled), ("filter", filtered):
        print(f"{name}: root mean square error {np.mean((estimate - truth) ** 2) ** 0.5:.0f} cases")

    figure, weeks = Figure(figsize=(10, 4), layout="constrained"), np.arange(1, WEEKS + 1)
    by_age, curves = figure.subplots(1, 2)
    figure.colorbar(by_age.pcolormesh(weeks, AGES + 2.5, filtered.T), label="new cases, filtered")
    by_age.set(xlabel="week", ylabel="age")
    for group, colour in (1, "C0"), (8, "C1"), (14, "C2"):
        curves.plot(
            weeks, filtered[:, group], colour, label=f"ages {AGES[group]} to {AGES[group] + 4}"
        )
        curves.plot(weeks, scaled[:, group], colour + ".")
    curves.set(xlabel="week", ylabel="new cases: filtered, and reports scaled up")
    curves.legend()
    figure.savefig(options.plot)

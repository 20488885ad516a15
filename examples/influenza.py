"""Influenza in a boarding school in 1978: a 90% band for nine days, and a forecast of the rest."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import clresample as clr
from clresample.smc.functions import log_negative_binomial_mean, negative_binomial_mean

# Boys in bed, of 763, as read from the figure in the British Medical Journal of 4 March 1978.
IN_BED = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
SEEN, LEVELS = 9, (0.05, 0.5, 0.95)


def transition(rng, S, I, B, contact, onset, recovery):
    """A boy is susceptible (S), then infectious (I), then in bed (B). Rates are per day."""
    infected = rng.binomial(S, -np.expm1(-contact * I / 763 / 6))
    bedded = rng.binomial(I, -np.expm1(-onset / 6))
    recovered = rng.binomial(B, -np.expm1(-recovery / 6))
    return {"S": S - infected, "I": I + infected - bedded, "B": B + bedded - recovered}


MODEL = clr.smc.Model(
    initial=lambda: {"S": 760, "I": 2, "B": 1},
    transition=transition,
    log_likelihood=lambda in_bed, B: log_negative_binomial_mean(in_bed, B + 0.1, 50),
    observe=lambda rng, B: negative_binomial_mean(rng, B + 0.1, 50),
    parameters={"contact": 3.0, "onset": 1.0, "recovery": 0.5},
    states=("S", "I", "B"),
    observed=("in_bed",),
    substeps=6,
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="influenza.png")
    options = parser.parse_args()
    pf = clr.smc.ParticleFilter(MODEL, 10_000, rng=1, quantiles=LEVELS)
    result = pf.run(IN_BED[:SEEN])
    _, counts = pf.forecast(len(IN_BED) - SEEN, 2000, rng=2)
    ahead = np.quantile(counts[..., 0], LEVELS, axis=0)
    print(f"Log-likelihood {result.log_likelihood:.2f}. Tomorrow: {ahead[0, 0]} to {ahead[2, 0]}.")

    figure, days = Figure(figsize=(7, 4)), np.arange(1, len(IN_BED) + 1)
    axis = figure.subplots()
    for name, when, (low, median, high) in [
        ("filter, 90%", days[:SEEN], MODEL.unpack(result.quantiles)["B"].T),
        ("forecast, 90%", days[SEEN:], ahead),
    ]:
        axis.fill_between(when, low, high, alpha=0.3, label=name)
        axis.plot(when, median)
    axis.plot(days, IN_BED, "ko", label="counted")
    axis.set(xlabel="day", ylabel="boys in bed")
    axis.legend()
    figure.savefig(options.plot)

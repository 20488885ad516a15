"""Influenza in a boarding school in 1978: a 90% band for nine days, and a forecast of the rest."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import clresample as clr

# Boys in bed, of 763, as read from the figure in the British Medical Journal of 4 March 1978.
IN_BED = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
SEEN, LEVELS = 9, (0.05, 0.5, 0.95)

# A boy is susceptible (S), then infectious (I), then in bed (B). Rates are per day.
MODEL = clr.smc.Model(
    states=("S", "I", "B"),
    parameters={"contact": 3.0, "onset": 1.0, "recovery": 0.5},
    substeps=6,
    initial="S = 760; I = 2; B = 1;",
    transition="""
        real infected = binomial(S, -expm1(-contact * I / 763 / 6));
        real bedded = binomial(I, -expm1(-onset / 6));
        real recovered = binomial(B, -expm1(-recovery / 6));
        S -= infected; I += infected - bedded; B += bedded - recovered;""",
    log_likelihood="return log_negative_binomial_mean(y[0], B + 0.1, 50);",
    observe="y[0] = negative_binomial_mean(B + 0.1, 50);",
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
        ("filter, 90%", days[:SEEN], result.quantiles[..., 2].T),
        ("forecast, 90%", days[SEEN:], ahead),
    ]:
        axis.fill_between(when, low, high, alpha=0.3, label=name)
        axis.plot(when, median)
    axis.plot(days, IN_BED, "ko", label="counted")
    axis.set(xlabel="day", ylabel="boys in bed")
    axis.legend()
    figure.savefig(options.plot)

"""Particle Gibbs for stochastic volatility, with a smoothed band, on a simulated series."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import clresample as clr

CHAINS, STEPS = 4, 400


def draw_parameters(rng, x, y, alpha):
    """Given each chain's path, with priors that are flat in alpha, sigma and log beta."""
    before, after = x[:, :-1], x[:, 1:]
    squares = x[:, 0] ** 2 + ((after - alpha[:, None] * before) ** 2).sum(axis=1)
    sigma = np.sqrt(squares / rng.chisquare(STEPS - 1, CHAINS))
    spread = (before**2).sum(axis=1)
    alpha = rng.normal((before * after).sum(axis=1) / spread, sigma / np.sqrt(spread))
    beta = np.sqrt((y**2 * np.exp(-x)).sum(axis=1) / rng.chisquare(STEPS, CHAINS))
    return {"alpha": alpha, "beta": beta, "sigma": sigma}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", type=int, default=2000)
    parser.add_argument("--plot", default="volatility_gibbs.png")
    options = parser.parse_args()
    truth = clr.smc.StochasticVolatility(0.95, 0.7, 0.35)
    states, y = truth.simulate(STEPS, rng=1)

    pf = clr.smc.ParticleFilter(clr.smc.StochasticVolatility(0.8, 1, 0.5), 30, rng=2)
    rng, paths, kept = np.random.default_rng(3), pf.smooth(y, CHAINS), []
    parameters = {"alpha": np.full(CHAINS, 0.8)}
    for sweep in range(options.sweeps):
        parameters = draw_parameters(rng, paths[..., 0].astype(float), y, parameters["alpha"])
        paths = pf.conditional_path(y, paths, parameters)
        if sweep >= options.sweeps // 4:
            kept.append((parameters, parameters["beta"][:, None] * np.exp(paths[..., 0] / 2)))
    for name in parameters:
        draws = np.array([each[name] for each, _ in kept])
        print(f"{name}: {draws.mean():.2f} +- {draws.std():.2f}")
    low, median, high = np.quantile(
        np.concatenate([each for _, each in kept]), [0.05, 0.5, 0.95], 0
    )
    volatility = truth.beta * np.exp(states / 2)
    print(
        f"The 90% band holds the truth at "
        f"{np.mean((low < volatility) & (volatility < high)):.0%} of times."
    )

    figure = Figure(figsize=(9, 4), layout="constrained")
    axis = figure.subplots()
    axis.plot(abs(y), ".", color="silver", markersize=3, label="absolute return")
    axis.fill_between(range(STEPS), low, high, alpha=0.3, label="smoothed, 90%")
    axis.plot(median)
    axis.plot(volatility, "k", linewidth=0.8, label="true volatility")
    axis.set(xlabel="time")
    axis.legend()
    figure.savefig(options.plot)

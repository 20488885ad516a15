"""How often 95% intervals hold the truth, on simulated series with uneven gaps."""

import warnings

import numpy as np
from harness import Report
from scipy import optimize

import clresample as clr
from clresample.smc.functions import log_normal

TRUTH, BOUNDS = {"mean": 1.0, "sigma": 1.0}, {"sigma": (0, None)}
TIMES = np.cumsum(np.random.default_rng(0).integers(1, 5, 60))
# An Ornstein-Uhlenbeck process with a rate of 1/2, which starts at 0 and is seen with unit noise.
MODEL = clr.smc.Model(
    initial=lambda: 0,
    transition=lambda rng, x, dt, mean, sigma: rng.normal(
        mean + (x - mean) * np.exp(-dt / 2), sigma * np.sqrt(-np.expm1(-dt))
    ),
    log_likelihood=lambda y, x: log_normal(y, x, 1),
    observe=lambda rng, x: rng.normal(x),
    parameters=TRUTH,
    dt=np.inf,
)


def exact(y, mean, sigma):
    """Return the Kalman filter's log-likelihood, up to a constant."""
    total = centre = variance = 0
    for value, gap in zip(y, np.diff(TIMES, prepend=0), strict=True):
        centre = mean + (centre - mean) * np.exp(-gap / 2)
        variance = variance * np.exp(-gap) - sigma**2 * np.expm1(-gap)
        total -= (np.log(variance + 1) + (value - centre) ** 2 / (variance + 1)) / 2
        gain = variance / (variance + 1)
        centre, variance = centre + gain * (value - centre), (1 - gain) * variance
    return total


def holds(pf, y):
    """Return whether each kind of interval for the mean holds the truth."""
    data, sd = clr.smc.Data(y, TIMES, t0=0), {"mean": 0.03, "sigma": 0.03}
    fit = clr.smc.if2(
        pf, data, {"mean": 0.5, "sigma": 1.5}, sd, 60, constraints=BOUNDS, cooling=0.1
    )
    grid = fit.parameters["mean"] + np.linspace(-0.8, 0.8, 13)
    low, high = clr.smc.profile(pf, data, "mean", grid, fit, sd, 15, replicates=5).interval
    try:
        se = clr.smc.standard_errors(pf, data, fit, size=300).se["mean"]
    except ValueError:
        se = np.nan  # which counts as a miss
    top = optimize.minimize(lambda p: -exact(y, *p), [1, 1]).fun
    at_truth = optimize.minimize_scalar(lambda s: -exact(y, 1, s), bounds=(0, 5)).fun
    return low < 1 < high, abs(fit.parameters["mean"] - 1) < 1.96 * se, at_truth - top < 1.9207


if __name__ == "__main__":
    report = Report(__doc__)
    report.parser.add_argument("--series", type=int, default=400)
    count = report.parse().series
    warnings.simplefilter("ignore", UserWarning)
    pf = clr.smc.ParticleFilter(MODEL, 300, rng=1)
    series = MODEL.simulate(clr.smc.Data(None, TIMES, t0=0), 1, size=count)[1][..., 0]
    held = np.sum([holds(pf, y) for y in series.astype(float)], axis=0)
    kinds = "`profile`", "`if2` ± 1.96 `standard_errors`", "The Kalman filter's exact profile"
    rows = [
        (kind, f"{k} of {count}", f"{k / count:.1%}") for kind, k in zip(kinds, held, strict=True)
    ]
    report.table("coverage", ["Interval", "Holds the truth", "Share"], rows, timed=False)

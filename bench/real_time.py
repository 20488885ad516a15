"""What real time costs: uneven gaps against even ones, and covariates against inputs by hand."""

from functools import partial

import london
import numpy as np
from harness import Report, ms, race

import clresample as clr

OUTBREAK = {
    "initial": "S = 500000; I = 100;",
    "transition": """
        const real infected = binomial(S, -expm1(-0.21 * (I + 1) / 5e5 * dt));
        const real recovered = binomial(I, -expm1(-0.2 * dt));
        S -= infected; I += infected - recovered;""",
    "log_likelihood": "return log_negative_binomial_mean(y[0], I + 1, 5);",
    "observe": "y[0] = negative_binomial_mean(I + 1, 5);",
}


def gaps(n):
    model = clr.smc.Model(**OUTBREAK, states=("S", "I"), dt=1)
    uneven = np.cumsum(np.random.default_rng(1).permutation(np.tile(np.arange(1, 12), 6)))
    pf, runs = clr.smc.ParticleFilter(model, n, threshold=1, rng=1), []
    for times in uneven, 6 * np.arange(1, 67):
        y = model.simulate(clr.smc.Data(None, times, t0=0), 1)[1]
        runs.append(partial(pf.log_likelihood, clr.smc.Data(y, times, t0=0)))
    return f"66 gaps of 1 to 11 days, against as many of 6; {n:,} particles", *runs


def covariates(n):
    model = london.in_real_time()
    reports, inputs = london.simulated(731)
    years = np.arange(1949, 1966)
    census = {
        "time": years,
        **{k: np.full(len(years), inputs[k][0, 0]) for k in ("pop", "birthrate")},
    }
    data = clr.smc.Data(reports, 1950 + np.arange(731) * 7 / 365.25, covariates=census)
    timed, plain = (clr.smc.ParticleFilter(x, n, threshold=1, rng=1) for x in (model, london.MODEL))
    runs = (
        partial(timed.log_likelihood, data),
        partial(plain.log_likelihood, reports, inputs=inputs),
    )
    print("Log-likelihoods:", *(f"{run():.1f}" for run in runs))
    return f"London with `Data`, against `substeps=7` and inputs; {n:,} particles", *runs


def row(case, first, second):
    times = race({"first": first, "second": second})
    return case, ms(times["first"]), ms(times["second"]), f"{times['first'] / times['second']:.2f}"


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    rows = [row(*each) for each in (gaps(500), gaps(5000), covariates(500), covariates(5000))]
    report.table("real_time", ["Pair", "First, ms", "Second, ms", "Ratio"], rows)

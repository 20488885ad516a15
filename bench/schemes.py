"""The error that each scheme adds to a mean, against its time."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from harness import SHAPES, Report, ms, on_device, race

import clresample as clr

N, REPEATS = 2**18, 400
SCHEMES = {
    "systematic": clr.Systematic(),
    "shuffled systematic": clr.Systematic(shuffle=True),
    "stratified": clr.Stratified(),
    "SSP": clr.SSP(),
    "residual": clr.Residual(),
    "multinomial": clr.Multinomial(),
    "independent": clr.Multinomial(sorted=False),
    "killing": clr.Killing(),
    "rejection": clr.Rejection(),
    "Metropolis": clr.Metropolis(),
    "Megopolis": clr.Megopolis(),
    "butterfly": clr.Butterfly(),
    "systematic butterfly": clr.Butterfly(local="systematic"),
}

if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    x = np.random.default_rng(0).standard_normal(N)
    host = SHAPES["bell-shaped"](x)
    mean = np.average(x, weights=host)
    variance = np.average((x - mean) ** 2, weights=host)
    w, rng = on_device(host), clr.random.default_rng(1)
    draws = {name: partial(clr.resample, w, scheme, rng=rng) for name, scheme in SCHEMES.items()}
    times = race(draws, rounds=15)
    figure, axis = plt.subplots(figsize=(8, 5))
    rows = []
    for name, draw in draws.items():
        errors = np.array([x[draw(rng=seed).get()].mean() - mean for seed in range(REPEATS)])
        relative = N * np.mean(errors**2) / variance
        axis.loglog(1e3 * times[name], relative, "o")
        axis.annotate(name, (1e3 * times[name], relative), (5, 3), textcoords="offset points")
        rows.append([name, ms(times[name]), f"{relative:.2f}"])
    axis.margins(x=0.15)
    axis.set(xlabel="ms at 2^18 particles", ylabel="squared error, over that of independent draws")
    report.table("schemes", ["Scheme", "ms", "Squared error"], rows)
    report.plot("schemes", figure)

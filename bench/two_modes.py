"""A model whose two modes drift apart: error against time, with the ESS and stages per step."""

import time

import matplotlib.pyplot as plt
import numpy as np
from guldas import TWO_MODES, BinarySearch
from harness import Report, ms

import clresample as clr

STEPS, RUNS, SIZES = 100, 24, (2**10, 2**13, 2**16)
FILTERS = {
    "bootstrap, binary search": {"scheme": BinarySearch(), "threshold": 1},
    "bootstrap, systematic": {"threshold": 1},
    "bootstrap, butterfly": {"scheme": "butterfly", "threshold": 1},
    "one stage a step": {"scheme": "butterfly", "threshold": 1, "one_stage": True},
    "adaptive, binary search": {"scheme": BinarySearch(), "threshold": 0.6},
    "adaptive, systematic": {"threshold": 0.6},
    "adaptive, butterfly": {"scheme": "butterfly", "threshold": 0.6},
    "adaptive, radix 4": {"scheme": clr.Butterfly(4), "threshold": 0.6},
}


def measure(n):
    """For each filter, taking turns: the median seconds, the squared error, and the last result."""
    filters = {
        name: clr.smc.ParticleFilter(TWO_MODES, n, rng=1, **each) for name, each in FILTERS.items()
    }
    runs = {name: [] for name in filters}
    for _ in range(RUNS):
        for name, particles in filters.items():
            start = time.perf_counter()
            result = particles.run(np.zeros(STEPS))
            runs[name].append((time.perf_counter() - start, np.mean(result.mean**2), result))
    columns = {name: list(zip(*each, strict=True)) for name, each in runs.items()}
    return {name: (np.median(t), np.mean(e), r[-1]) for name, (t, e, r) in columns.items()}


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    found, rows = [measure(n) for n in SIZES], []
    figure, (errors, sizes, stages) = plt.subplots(1, 3, figsize=(14, 4))
    for name in FILTERS:
        line = errors.loglog(
            *zip(*(each[name][:2] for each in found), strict=True), "o-", label=name
        )
        seconds, error, last = found[-1][name]
        if name.startswith("adaptive") and "search" not in name:
            sizes.plot(last.ess / SIZES[-1], color=line[0].get_color())
            stages.plot(last.stages, color=line[0].get_color())
        share = last.ess.mean() / SIZES[-1]
        rows.append(
            [name, ms(seconds), f"{error:.1f}", f"{share:.2f}", f"{last.stages.mean():.2f}"]
        )
    errors.set(xlabel="seconds a run", ylabel="squared error of the mean")
    sizes.set(xlabel="step", ylabel="ESS over N, before resampling")
    stages.set(xlabel="step", ylabel="stages")
    errors.tick_params(which="minor", labelbottom=False)
    figure.legend(loc="upper center", ncols=4, bbox_to_anchor=(0.5, 1.03))
    report.table("two_modes", ["Filter", "ms a run", "Squared error", "ESS over N", "Stages"], rows)
    report.plot("two_modes", figure)

"""Measles in twenty towns (He, Ionides and King 2010): a panel beside pypomp's, and as blocks.

The reports, the covariates and each town's parameters are those that pypomp ships.
"""

import re
from functools import partial
from pathlib import Path

import jax
import london
import numpy as np
import pandas as pd
import pypomp
from harness import COMPARISON, Report, against
from pypomp.models import UKMeasles

import clresample as clr

PUBLISHED = pd.read_csv(
    Path(pypomp.__file__).parent / "data/uk_measles/AK_mles.csv", index_col="town"
)
TOWNS, OWN = list(PUBLISHED.index), PUBLISHED[list(london.PARAMETERS)]
PEER = UKMeasles.panel_pomp(
    TOWNS, pypomp.PanelParameters({"shared": None, "unit_specific": OWN.T}), model="001"
)
# The reports that the paper has otherwise.
CORRECTIONS = [
    ("London", "1955-08-26", 76),
    ("Liverpool", "1955-11-18", np.nan),
    ("Liverpool", "1959-05-01", np.nan),
    ("Nottingham", "1961-09-01", np.nan),
]
START = 1950  # the origin of time, near which float32 can tell the days apart


def series(corrected):
    """Return each town's reports and covariates, with the time in years since 1950."""
    units = {}
    for town, peer in PEER.unit_objects.items():
        cases, census = peer.ys["cases"].astype(float), peer.covars[["pop", "birthrate"]]
        for _, date, count in (x for x in CORRECTIONS if corrected and x[0] == town):
            years = (pd.Timestamp(date) - pd.Timestamp(f"{START}-01-01")).days / 365.25
            cases.iloc[abs(cases.index - START - years).argmin()] = count
        reports, covariates = (x.set_axis(x.index - START) for x in (cases, census))
        units[town] = clr.smc.Data(reports, t0=peer.t0 - START, covariates=covariates)
    return units


def as_blocks(units):
    """Return one model of all the towns, with no coupling, and its data."""
    names = "|".join([*london.PARAMETERS, "S", "E", "I", "C", "pop", "birthrate"])
    parts = {}
    for part, text in london.timed_parts().items():
        text = re.sub(rf"\b({names})\b(?!\()", r"\1[u]", text).replace("y[0]", "y[u]")
        text = text.replace("x[k]", f"x[{len(TOWNS)} * k + u]").replace("return", "terms[u] =")
        parts[part] = f"for (int u = 0; u < {len(TOWNS)}; u++) {{ {text} }}"
    model = clr.smc.Model(
        **parts,
        parameters={name: each.to_numpy() for name, each in OWN.items()},
        states=dict.fromkeys("SEIC", len(TOWNS)),
        inputs=dict.fromkeys(["pop", "birthrate"], len(TOWNS)),
        dt=1 / 365.25,
        units=len(TOWNS),
    )
    first, each = units[TOWNS[0]], [units[town] for town in TOWNS]
    census = {k: np.column_stack([x.covariates[k] for x in each]) for k in ("pop", "birthrate")}
    census["time"] = first.covariates.index.to_numpy()
    t0 = PEER.unit_objects[TOWNS[0]].t0 - START
    return model, clr.smc.Data(
        np.column_stack([x.y for x in each]), first.times, t0=t0, covariates=census
    )


def likelihoods(n=5000, replicates=4):
    """Each row has a sum over the towns, and the largest gap from a town's published value."""
    units, published = series(corrected=True), PUBLISHED["loglik"].to_numpy()
    pf = clr.smc.ParticleFilter(london.in_real_time(), n, threshold=1, rng=1)
    found = clr.smc.evaluate(pf, clr.smc.Panel(units, OWN), replicates=replicates)
    model, data = as_blocks(units)
    runs = clr.smc.ParticleFilter(model, n, rng=1, blocks=1).run_batch(data, size=replicates)
    by_block = runs.block_conditional_log_likelihoods.sum(axis=1)
    by_town = np.logaddexp.reduce(by_block) - np.log(replicates)
    for name, each in ("Published", published), ("A panel", found.by_unit), ("Blocks", by_town):
        yield name, f"{each.sum():,.1f}", f"{abs(each - published).max():.1f}"


def comparisons(n=1000):
    pf = clr.smc.ParticleFilter(london.in_real_time(), n, threshold=1, rng=1)
    units, key = series(corrected=False), jax.random.key(0)

    def with_pypomp(method, **options):
        method(J=n, key=key, **options)
        PEER.results_history.clear()

    peers = {
        f"pypomp, chunks of {size}": partial(with_pypomp, PEER.pfilter, chunk_size=size)
        for size in (1, len(TOWNS))
    }
    ours = partial(pf.log_likelihood, clr.smc.Panel(units, OWN))
    yield f"Twenty towns' likelihood, {n:,} particles", ours, peers
    shared = OWN[["sigma", "gamma"]].median()
    own, sd = OWN.drop(columns=shared.index), dict.fromkeys(london.ESTIMATED, 0.005)
    theta = pypomp.PanelParameters({"shared": shared.to_frame("shared"), "unit_specific": own.T})
    steps = pypomp.RWSigma({**dict.fromkeys(london.PARAMETERS, 0.0), **sd})
    peer = partial(with_pypomp, PEER.mif, M=1, rw_sd=steps, theta=theta, block=True)
    panel, start = clr.smc.Panel(units, own), shared.to_dict()
    # Two towns have a cohort of 0 or 1, which is on the bound.
    start["cohort"] = own["cohort"].clip(0.01, 0.99)
    ours = partial(clr.smc.if2, pf, panel, start, sd, 1, constraints=london.ESTIMATED)
    yield f"An iteration of `if2` on them, {n:,} particles", ours, {"pypomp": peer}


if __name__ == "__main__":
    report = Report(__doc__)
    report.parse()
    header = ["Method", "Log-likelihood", "Largest gap from a town's published value"]
    report.table("towns_sums", header, list(likelihoods()), timed=False)
    report.table("towns", COMPARISON, [against(*case) for case in comparisons()])

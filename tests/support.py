"""Inputs and measures that many tests share."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pyopencl.array
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import clresample as clr
from clresample.random._engine import Engine, StoredDraws

ROOT = Path(__file__).resolve().parent.parent

# Each statistical assertion fails a right sampler with this chance. Seeds are fixed.
FALSE_ALARM = 1e-6

# Both sides of every vector, work-group and tile, and of the switch between size classes.
EDGES = (8, 16, 64, 256, 320, 640, 1024, 1280, 2048)
SIZES = sorted({1, 2, 3} | {edge + k for edge in EDGES for k in (-1, 0, 1)})


def bell(shape, dtype=np.float32, seed=0):
    return np.exp(-0.5 * (np.random.default_rng(seed).standard_normal(shape) - 2) ** 2).astype(
        dtype
    )


def holed(shape, dtype=np.float32, seed=0):
    """Bell-shaped weights, a third of them zero, but never the middle one."""
    weights = bell(shape, dtype, seed)
    holes = np.random.default_rng(seed + 1).random(shape) < 1 / 3
    holes[..., weights.shape[-1] // 2] = False
    return np.where(holes, 0, weights)


def logs(weights):
    with np.errstate(divide="ignore"):
        return np.log(weights)


def any_weights(dtype, longest=700):
    """A Hypothesis strategy: valid rows over the whole range of the dtype."""
    floats = st.floats(0, allow_infinity=False, width=8 * np.dtype(dtype).itemsize)
    elements = st.one_of(floats, st.sampled_from([0.0, -0.0, 1.0, 3.0]))
    return arrays(dtype, st.integers(1, longest), elements=elements).filter(np.any)


def to_device(array, queue=None):
    return pyopencl.array.to_device(queue or clr.default_queue(), np.ascontiguousarray(array))


def offspring(ancestors, n):
    rows = np.atleast_2d(ancestors)
    flat = (rows + n * np.arange(len(rows))[:, None]).ravel()
    return np.bincount(flat, minlength=n * len(rows)).reshape(*np.shape(ancestors)[:-1], n)


def ess(w):
    w = w / w.max()
    return w.sum() ** 2 / (w**2).sum()


def block_means(w, size):
    blocks = np.arange(len(w)) // size
    return (np.bincount(blocks, w) / np.bincount(blocks))[blocks]


def first_even_enough(w, sizes, threshold):
    """The number of the first block size that reaches the threshold, and the weights then."""
    for k, size in enumerate(sizes):
        means = block_means(w.astype(float), size)
        if threshold < 1 and ess(means) >= threshold * len(w) * (1 - 1e-12):
            return k, means
    return len(sizes) - 1, means


def permuted(ancestors):
    counts = offspring(ancestors, len(ancestors))
    result = np.arange(len(ancestors))
    result[counts == 0] = np.repeat(np.arange(len(ancestors)), np.maximum(counts - 1, 0))
    return result


def means_agree(samples, expected, variance=None):
    """Whether each column's mean is as expected, at FALSE_ALARM over all the columns."""
    samples = np.asarray(samples, float)
    variance = samples.var(axis=0) if variance is None else variance
    limit = stats.norm.isf(FALSE_ALARM / 2 / np.size(expected))
    # The last term covers columns so nearly constant that their mean is not normal.
    allowed = limit * np.sqrt(variance / len(samples)) + limit**2 / 3 / len(samples)
    return bool(np.all(abs(samples.mean(axis=0) - expected) <= allowed))


def follows(samples, cdf):
    """Kolmogorov and Smirnov's test, and the counts in both tails down to 1e-4."""
    u = cdf(np.asarray(samples, float).ravel())
    tails = [(int((side < p).sum()), p) for side in (u, 1 - u) for p in (1e-2, 1e-3, 1e-4)]
    chances = [stats.binomtest(count, len(u), p).pvalue for count, p in tails]
    return min(stats.kstest(u, "uniform").pvalue, *chances) > FALSE_ALARM / 7


def counts_follow(samples, law):
    """Pearson's test on up to 60 classes, some of them far in the tails."""
    samples = np.asarray(samples).ravel()
    tails = np.geomspace(30 / len(samples), 0.02, 6)
    edges = np.unique(law.ppf([*tails, *np.linspace(0.03, 0.97, 48), *(1 - tails)]))
    edges = edges[law.sf(edges) * len(samples) > 5]
    found = np.bincount(np.searchsorted(edges, samples), minlength=len(edges) + 1)
    expected = len(samples) * np.diff([0, *law.cdf(edges), 1])
    return stats.chisquare(found, expected).pvalue > FALSE_ALARM


class FixedBits(clr.random.BitGenerator):
    """Gives a scheme the same word every time."""

    def __init__(self, word):
        self._engine = Engine()
        self._engine.indexed = "stored"
        self._engine.draws = lambda call, rows, blocks: StoredDraws(
            call.upload(np.full(4, word, np.uint32)), 1, blocks
        )


def run_python(*arguments, prefix=(), timeout=300, **environment):
    """A fresh interpreter that imports this checkout."""
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests"), str(ROOT / "tests/references")])
    return subprocess.run(
        [*prefix, sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": path, **environment},
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def from_bench(module):
    """Import a module of bench/ that needs no peer."""
    with mock.patch.object(sys, "path", [*sys.path, str(ROOT / "bench")]):
        return importlib.import_module(module)


def code_in(page):
    """The Python blocks of a page of the manual, as one program."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S))


SCHEMES = {
    "systematic": clr.Systematic(),
    "shuffled": clr.Systematic(shuffle=True),
    "stratified": clr.Stratified(),
    "multinomial": clr.Multinomial(),
    "independent": clr.Multinomial(sorted=False),
    "residual": clr.Residual(),
    "ssp": clr.SSP(),
    "killing": clr.Killing(),
    "metropolis": clr.Metropolis(tolerance=1e-4),
    "megopolis": clr.Megopolis(tolerance=1e-4),
    "rejection": clr.Rejection(),
    "bounded rejection": clr.Rejection(10.0),
    "butterfly": clr.Butterfly(),
    "stratified butterfly": clr.Butterfly(3, "stratified"),
    "systematic butterfly": clr.Butterfly(4, "systematic"),
}

"""The inversion behind Poisson and binomial variates, at chosen uniforms and not at random ones."""

import re

import numpy as np
import pyopencl as cl
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from support import to_device

from clresample._runtime import quirks
from clresample._runtime.parameters import Parameters
from clresample._runtime.templates import render

KERNEL = """
kernel void f(global const real *in, global real *out)
{
    const size_t i = get_global_id(0) * LANES, size = get_global_size(0) * LANES;
    const vreal n = LOAD(global, real, in + i), p = LOAD(global, real, in + size + i);
    const vreal tail = LOAD(global, real, in + 2 * size + i);
    const vreal poisson = count_quantile(poisson_distribution(p > 0 ? p : n), tail);
    STORE(global, real, out + i,
          p > 0 ? count_quantile(binomial_distribution(n, p), tail) : poisson);
}"""


def steps(dtype, margin):
    """Uniforms just either side of steps of many laws, far into the tails, and their quantiles."""
    means = np.r_[np.geomspace(1e-9, 9, 25), np.arange(9.5, 40, 0.61), np.geomspace(40, 6e4, 25)]
    mean, p = (
        x.ravel().astype(dtype) for x in np.meshgrid(means, [0, 1e-4, 0.03, *np.arange(1, 11) / 20])
    )
    n = np.where(p > 0, np.ceil(mean / np.where(p > 0, p, 1)), mean).astype(dtype)
    mean = np.where(p > 0, n * p, n)
    spread = np.sqrt(mean * (1 - p) + 1)
    k = np.floor(mean + spread * np.linspace(-9, 13, 160)[:, None])
    n, p, k = np.unique(np.reshape(np.broadcast_arrays(n, p, k), (3, -1)), axis=1).astype(float)
    cdf, sf, pmf = (
        np.where(p > 0, getattr(stats.binom, f)(k, n, p), getattr(stats.poisson, f)(k, n))
        for f in ("cdf", "sf", "pmf")
    )
    step = np.where(cdf < 0.5, -cdf, sf)
    # The step to the next value has to lie beyond the margin too.
    kept = (abs(step) > 2.0**-63) & (abs(step) < 0.499) & (pmf > 4 * margin * abs(step))
    n, p, k, step = n[kept], p[kept], k[kept], step[kept]
    tails = np.r_[step + margin * abs(step), step - margin * abs(step)]
    return np.tile(n, 2), np.tile(p, 2), tails, np.r_[k, k + 1]


def quantiles(queue, dtype, n, p, tails, lanes, edit=str):
    real, target = (
        {"f": "float", "d": "double"}[np.dtype(dtype).char],
        quirks.target_of(queue.device),
    )
    text = render("random/counts", Parameters("cpu", 1, 128, lanes, 1, 1), target, real=real).text
    kernel = quirks.build(queue.context, queue.device, edit(text) + KERNEL, ["f"], True)["f"]
    given = to_device(
        np.pad(np.array([n, p, tails], dtype), [(0, 0), (0, -len(n) % lanes)], "edge")
    )
    out = given[0].copy()
    kernel.set_args(given.data, out.data)
    cl.enqueue_nd_range_kernel(queue, kernel, (len(out) // lanes,), (1,))
    return out.get()[: len(n)]


@pytest.mark.parametrize("lanes", [1, 8])
@pytest.mark.parametrize("dtype, margin", [(np.float32, 1e-4), (np.float64, 1e-9)])
def test_every_step_is_in_its_place(queue, dtype, margin, lanes):
    """So each tail probability is right to `margin` of itself, down to 2^-63."""
    n, p, tails, expected = steps(dtype, margin)
    assert len(expected) > 100_000
    assert_array_equal(quantiles(queue, dtype, n, p, tails, lanes), expected)


def test_that_would_catch_half_the_error_bound(queue):
    n, p, tails, expected = steps(np.float64, 1e-9)

    def halved(text):
        return re.sub(r"(const vreal error = )", r"\1 0.5 * ", text)

    assert np.any(quantiles(queue, np.float64, n, p, tails, 1, halved) != expected)

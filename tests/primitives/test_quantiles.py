"""`quantile`, against its definition and against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from support import logs, to_device

import clresample as clr

LEVELS = [0, 0.05, 0.25, 0.5, 0.9, 1]


def repeated(values, counts, q=LEVELS):
    """Whole weights are repeats of the values."""
    return np.quantile(np.repeat(values, counts.astype(int)), q, method="inverted_cdf")


@pytest.mark.parametrize("n", [1, 20, 1025, 300_007])
def test_weighted_rows(n, layout):
    noise = np.random.default_rng(n)
    values, weights = noise.normal(size=(2, n)).astype("f4"), noise.integers(0, 4, (2, n))
    weights[:, 0] = 1
    expected = np.transpose([repeated(*row) for row in zip(values, weights, strict=True)])
    assert_array_equal(clr.quantile(values, LEVELS, weights.astype("f4")), expected)
    shared = clr.quantile(to_device(values), LEVELS, weights[1].astype("f4"))
    assert_array_equal(shared.get()[:, 1], expected[:, 1])


@given(
    st.sampled_from(["f4", "f8", "i4", "i8"]).flatmap(
        lambda dtype: arrays(dtype, st.integers(1, 200), elements={"allow_nan": False})
    ),
    st.floats(0, 1),
)
def test_equal_weights_give_what_numpy_gives(values, q):
    assert clr.quantile(values, q) == np.quantile(values, q, method="inverted_cdf")


def test_log_weights_and_nans():
    values, weights = np.array([np.nan, 5, 1, 3], "f4"), np.array([0, 1, 2, 4], "f4")
    found = clr.quantile(values, [0.2, 0.5, 0.9], logs(weights) - 500, log=True)
    assert_array_equal(found, [1, 3, 5])
    assert np.isnan(clr.quantile(values, 0.5))
    assert clr.quantile(np.ones((0, 3)), LEVELS).shape == (6, 0)


@pytest.mark.parametrize(
    "arguments, words",
    [
        (([1, 2], 50), "Divide percentages"),
        (([], 0.5), "not empty"),
        (([1, 2], 0.5, [1, 2, 3]), "weights has shape"),
        (([1, 2], 0.5, [1, -2]), "negative"),
        (([1, 2], 0.5, [0, 0]), "zero"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        clr.quantile(*arguments)

"""`resample_adaptive`: all or nothing, stage by stage, in blocks, and by matrices."""

import functools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import (
    SCHEMES,
    any_weights,
    bell,
    ess,
    first_even_enough,
    holed,
    logs,
    means_agree,
    to_device,
)

import clresample as clr
from clresample._resampling import butterfly


@pytest.fixture(autouse=True)
def generic_kernels(monkeypatch):
    monkeypatch.setattr(butterfly, "_WORTH_SPECIALISING", 2**62)


def kronecker_factors(radices):
    def factor(k):
        before, after = math.prod(radices[:k]), math.prod(radices[k + 1 :])
        group = np.full((radices[k], radices[k]), 1 / radices[k])
        return functools.reduce(sparse.kron, [sparse.eye(after), group, sparse.eye(before)])

    return [factor(k) for k in range(len(radices))]


@pytest.mark.parametrize("name", [name for name in SCHEMES if "butterfly" not in name])
def test_all_or_nothing(name):
    weights = np.array([holed(700), 1 + bell(700), holed(700, seed=5)])
    result = clr.resample_adaptive(weights, SCHEMES[name], rng=1)
    expected = clr.resample(weights, SCHEMES[name], rng=1)
    expected[1] = np.arange(700)
    np.testing.assert_array_equal(result.ancestors, expected)
    assert result.stages.tolist() == [1, 0, 1]
    np.testing.assert_allclose(result.ess, [700, ess(weights[1].astype(float)), 700], rtol=1e-12)
    np.testing.assert_array_equal(result.weights[1], weights[1], strict=True)
    np.testing.assert_allclose(result.weights[0], weights[0].mean(dtype=float), rtol=1e-7)


def test_thresholds_at_the_ends_and_at_a_tie():
    even, halved = np.ones(10, np.float32), np.float32([0.1, 0] * 5)
    assert clr.resample_adaptive(even, threshold=1).stages == 1
    assert clr.resample_adaptive(even, clr.Butterfly(2), 1).stages == 4
    assert clr.resample_adaptive(halved, threshold=0).stages == 0
    assert clr.resample_adaptive(halved, threshold=0.5).stages == 0
    assert clr.resample_adaptive(halved, threshold=0.5001).stages == 1


@pytest.mark.core
@pytest.mark.parametrize(
    ("dtype", "log"), [("f4", False), ("f4", True), ("f8", False), ("f8", True)]
)
@pytest.mark.parametrize("n", [1, 960, 40_009])
def test_the_least_work_that_is_enough(layout, dtype, log, n):
    weights = holed(n, dtype) ** 2
    given_ = logs(weights) if log else weights
    linear = np.exp(given_.astype(float)) if log else weights
    for scheme, radix in (clr.Butterfly(3), 3), (clr.Blocks(), 2):
        sizes = [radix**k for k in range(20) if k < 2 or radix ** (k - 1) < n]
        for threshold in 0.05, 0.5, 0.97, 1:
            k, means = first_even_enough(linear, sizes, threshold)
            result = clr.resample_adaptive(given_, scheme, threshold, log=log, rng=1)
            assert result.stages == (k if radix == 3 else min(k, 1))
            assert result.weights.dtype == dtype
            assert result.ess == pytest.approx(ess(means), rel=1e-5)
            after = np.exp(result.weights.astype(float)) if log else result.weights
            np.testing.assert_allclose(after, means, rtol=100 * np.finfo(dtype).eps)
            assert np.all(result.ancestors // sizes[k] == np.arange(n) // sizes[k])
            assert weights[result.ancestors[means > 0]].all()
            np.testing.assert_array_equal(result.ancestors[means == 0], np.flatnonzero(means == 0))


def test_every_stage_is_the_whole_butterfly():
    weights = holed((3, 1031))
    result = clr.resample_adaptive(weights, "butterfly", 1, rng=1)
    np.testing.assert_array_equal(result.ancestors, clr.resample(weights, "butterfly", rng=1))


RING = (np.eye(13) + np.roll(np.eye(13), 1, 0) + 2 * np.roll(np.eye(13), 5, 0)) / 4
LOCAL = ["multinomial", "stratified", "systematic"]
STAGED = [
    *(clr.Butterfly(2, local) for local in LOCAL),
    *(clr.Blocks(local) for local in LOCAL),
    clr.Augmented([RING, sparse.csr_array(RING.T), RING]),
]


@pytest.mark.parametrize("scheme", STAGED, ids=lambda scheme: repr(scheme)[:40])
def test_partial_resampling_is_unbiased(scheme, monkeypatch):
    weights, results = np.float32([0, 0, 0, 0, 9, 1, 0, 2, 1, 1, 6, 0, 3]), []
    # PoCL runs the gpu layout slowly, so the layouts are compared on fewer rows.
    for layout, rows in ("gpu", 200), ("cpu", 200), ("cpu", 5000):
        monkeypatch.setenv("CLRESAMPLE_LAYOUT", layout)
        results.append(clr.resample_adaptive(np.tile(weights, (rows, 1)), scheme, 0.66, rng=1))
    for ours, theirs in zip(*results[:2], strict=True):
        np.testing.assert_array_equal(ours, theirs)
    ancestors, after, size, _ = results[2]
    assert 0.66 * 13 <= size[0] < 13
    carried = ((ancestors[..., None] == np.arange(13)) * after[..., None]).sum(axis=1)
    assert means_agree(carried, weights)


@pytest.mark.parametrize("scheme", [clr.Butterfly(2), clr.Blocks()], ids=repr)
def test_rows_stop_by_themselves_and_light_blocks_stay_exact(layout, scheme):
    weights = np.float32([[1] * 8, [1, 0] * 4, [1, 0, 0, 1, 0, 1e-44, 1, 0], [1] + [0] * 7])
    result = clr.resample_adaptive(to_device(weights), scheme, 0.7, rng=1)
    assert result.stages.get().tolist() == [0, 1, 1, 1 if scheme == clr.Blocks() else 3]
    assert result.ancestors.get()[2].tolist() == [0, 0, 3, 3, 5, 5, 6, 6]
    assert result.weights.get()[2, 4] == np.float32(float(weights[2, 5]) / 2)
    assert not result.ancestors.get()[3].any()


@given(weights=any_weights(np.float64, 200), threshold=st.floats(0, 1))
def test_any_weights(weights, threshold):
    for scheme in "systematic", clr.Butterfly(3), "blocks":
        result = clr.resample_adaptive(weights, scheme, threshold, rng=1)
        assert result.ess >= threshold * len(weights) * (1 - 1e-9)
        assert weights[result.ancestors[result.weights > 0]].all()
        before, after = (w.sum(dtype=np.longdouble) for w in (weights, result.weights))
        assert abs(after - before) <= 1e-12 * before + len(weights) * 5e-324


def test_float64_log_weights_without_fp64(modest_queue):
    log_weights = logs(holed((2, 100), float)) + np.array([[1e6], [-1e6]])
    log_weights[1] = -1e6 + np.arange(100) * 1e-9
    result = clr.resample_adaptive(log_weights, log=True, queue=modest_queue)
    expected = clr.resample_adaptive(log_weights, log=True)
    np.testing.assert_allclose(result.weights, expected.weights, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(result.weights[1], log_weights[1])


def test_kronecker_factors_show_the_butterflys_law():
    radices, rows = (4, 8, 4), 3000
    x = np.random.default_rng(0).uniform(-20, 20, (rows, 128))
    weights = np.exp(-(x**2) / 200).astype(np.float32)
    scheme = clr.Augmented(kronecker_factors(radices))
    ancestors = clr.resample_adaptive(weights, scheme, 1, rng=1).ancestors
    error = np.take_along_axis(x, ancestors, 1).mean(axis=1) - np.average(x, 1, weights)
    law = 77.374 * sum(1 - 1 / r for r in radices)
    assert 128 * np.mean(error**2) == pytest.approx(law, rel=0.13)
    ours, theirs = (
        clr.resample_adaptive(weights, s, 0.985) for s in (scheme, clr.Butterfly(radices))
    )
    assert len(set(ours.stages)) > 1
    np.testing.assert_array_equal(ours.stages, theirs.stages)
    np.testing.assert_allclose(ours.weights, theirs.weights, rtol=1e-6)


@pytest.mark.parametrize(
    ("matrices", "error", "message"),
    [
        ([], ValueError, "one or more"),
        (np.eye(2), ValueError, "sequence of N by N"),
        (sparse.eye(2), TypeError, r"\[matrix\]"),
        ([np.eye(2), np.eye(3)], ValueError, "same size"),
        ([np.eye(3)], ValueError, "there are 2 particles"),
        ([[[1, 0], [1, 0]]], ValueError, "Column 0 of matrix 0 sums to 2"),
        ([np.eye(2), sparse.csr_array([[1, 1], [0, 0]])], ValueError, "Row 0 of matrix 1"),
        ([[[2, -1], [-1, 2]]], ValueError, "-1.0 in row 0, column 1"),
        ([[[np.nan, 0], [0, 1]]], ValueError, "nan in row 0"),
    ],
)
def test_bad_matrices(matrices, error, message):
    with pytest.raises(error, match=message):
        clr.resample_adaptive([1.0, 2.0], clr.Augmented(matrices))


def test_errors(layout):
    for scheme in "systematic", clr.Butterfly(2), "blocks", STAGED[-1]:
        with pytest.raises(ValueError, match="index 12 is NaN"):
            clr.resample_adaptive(np.float32([1] * 12 + [np.nan]), scheme)
    for threshold in -0.1, 1.5, np.nan:
        with pytest.raises(ValueError, match="fraction of N"):
            clr.resample_adaptive([1.0], threshold=threshold)
    for scheme in "blocks", STAGED[-1]:
        with pytest.raises(ValueError, match="resample_adaptive only"):
            clr.resample(np.ones(13), scheme)
    with pytest.raises(ValueError, match=r"Augmented\(matrices\)"):
        clr.resample_adaptive([1.0], "augmented")

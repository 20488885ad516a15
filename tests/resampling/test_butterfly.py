"""The butterfly's radices, groups and error law."""

import math

import numpy as np
import pytest
import reference_schemes
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from support import bell, first_even_enough, holed, means_agree, offspring

import clresample as clr
from clresample._resampling import butterfly
from clresample._resampling.radices import default_radices, fit


def test_default_radices():
    assert default_radices(2**22) == (256, 128, 128)
    assert default_radices(2**20) == (1024, 1024)
    assert default_radices(10**6) == (1000, 1000)
    assert default_radices(1031) == (33, 32)


@given(n=st.integers(1, 2**31 - 1))
def test_default_radices_are_few_and_in_order(n):
    radices = default_radices(n)
    assert list(radices) == sorted(radices, reverse=True)
    assert radices[0] <= 1024
    assert n <= math.prod(radices) <= 1.05 * n
    assert 1024 ** (len(radices) - 1) < max(n, 2)


@pytest.mark.parametrize("radices", [(2,) * 10, (32, 32), (2, 128), (5, 7, 3)])
def test_error_law(radices):
    n, rows = math.prod(radices), 3000
    x = np.random.default_rng(0).uniform(-20, 20, (rows, n))
    weights = np.exp(-(x**2) / 200).astype(np.float32)
    ancestors = clr.resample(weights, clr.Butterfly(radices), rng=1)
    error = np.take_along_axis(x, ancestors, 1).mean(axis=1) - np.average(x, 1, weights)
    law = 77.374 * sum(1 - 1 / r for r in radices)
    # The mean of 3,000 squares has a standard error of 2.6%.
    assert n * np.mean(error**2) == pytest.approx(law, rel=0.13)


@pytest.mark.parametrize("local", ["multinomial", "stratified", "systematic"])
@pytest.mark.parametrize(
    ("n", "radices"), [(30, (2, 5, 3)), (13, (4, 4)), (17, 2), (7, (5, 99, 9))]
)
def test_unbiased_with_padding_and_weightless_groups(monkeypatch, local, n, radices):
    monkeypatch.setattr(butterfly, "_WORTH_SPECIALISING", 2**62)
    weights = bell(n)
    weights[:4] = 0
    found = clr.resample(np.tile(weights, (20_000, 1)), clr.Butterfly(radices, local), rng=1)
    assert weights[found].all()
    assert means_agree(offspring(found, n), n * weights / weights.sum())


def test_specialised_kernels_draw_what_the_generic_one_does(layout, monkeypatch):
    weights, scheme, found = holed(40_009), clr.Butterfly((3, 2048, 7)), []
    for limit in 0, 2**62:
        monkeypatch.setattr(butterfly, "_WORTH_SPECIALISING", limit)
        found.append(clr.resample(weights, scheme, rng=1))
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("radices", [(300, 300, 2), (1024, 8, 19)])
def test_wide_strides_and_weightless_groups_match_the_reference(layout, radices):
    weights = holed(150_001)
    weights[1000:9000] = 0
    found = clr.resample(weights, clr.Butterfly(radices), rng=1)
    np.testing.assert_array_equal(found, reference_schemes.butterfly(weights, 1, radices=radices))


@st.composite
def batches(draw):
    """Rows of weights with gaps and of uneven spread, and radices that cover them."""
    radices = draw(st.lists(st.integers(2, 40), min_size=1, max_size=3))
    n = draw(st.integers(2, math.prod(radices)).map(lambda n: min(n, 6000)))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    weights = np.exp(rng.standard_normal((2, n)) * [[draw(st.floats(0, 4))], [1]])
    gap = draw(st.integers(0, n - 1))
    weights[0, gap + 1 : gap + draw(st.integers(0, n))] = 0
    return weights.astype(np.float32), fit(tuple(radices), n)


@pytest.mark.parametrize("local", ["multinomial", "stratified", "systematic"])
@seed(1)
@settings(max_examples=25, deadline=None)
@given(batch=batches(), threshold=st.sampled_from([0.1, 0.5, 0.9, 0.99, 1]))
def test_one_launch_a_stage_matches_the_reference_and_the_cpu(local, batch, threshold):
    weights, radices = batch

    def results(layout, weights):
        scheme = clr.Butterfly(radices, local)
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("CLRESAMPLE_LAYOUT", layout)
            adapted = clr.resample_adaptive(weights, scheme, threshold, rng=1)
            return clr.resample(weights, scheme, rng=1), *adapted

    for ours, theirs in zip(results("gpu", weights), results("cpu", weights), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)

    whole, ancestors, means, _, stages = results("gpu", weights[0])
    sizes = [math.prod(radices[:k]) for k in range(len(radices) + 1)]
    expected_stages, expected_means = first_even_enough(weights[0], sizes, threshold)
    assert stages == expected_stages
    np.testing.assert_allclose(means, expected_means, rtol=1e-6)
    for drawn, depth in (whole, None), (ancestors, stages):
        expected = reference_schemes.butterfly(weights[0], 1, local, radices, depth)
        np.testing.assert_array_equal(drawn, expected)


@pytest.mark.parametrize("one_stage", [False, True])
def test_adaptive_filters_agree_on_both_layouts(monkeypatch, one_stage):
    options = {"scheme": clr.Butterfly(8), "threshold": 0.9, "one_stage": one_stage, "rng": 1}
    results = []
    for layout in "cpu", "gpu":
        monkeypatch.setenv("CLRESAMPLE_LAYOUT", layout)
        particles = clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 3001, **options)
        result = particles.run(np.linspace(-2, 2, 12))
        batch = particles.log_likelihood(np.linspace(-2, 2, 5), size=3)
        results.append([*result.stages, *result.ess, result.log_likelihood, *batch])
    assert results[0] == results[1]
    assert {0, 1} <= set(result.stages)


def test_stages_stay_within_their_groups(layout):
    # Even groups leave systematic stages with nothing to change.
    weights = np.ones(60, np.float32)
    scheme = clr.Butterfly((3, 4, 5), "systematic")
    np.testing.assert_array_equal(clr.resample(weights, scheme, rng=1), np.arange(60))
    # With only the second twelve alive, the last stage copies them column by column.
    found = clr.resample(weights * (np.arange(60) // 12 == 1), scheme, rng=1)
    np.testing.assert_array_equal(found, 12 + np.arange(60) % 12)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"radices": (4, 4)}, ValueError, "product 16, which is below the 100000"),
        ({"radices": (100_000,)}, ValueError, "local memory.*the limit is"),
        ({"radices": (1, 8)}, ValueError, "at least 2"),
        ({"radices": ()}, ValueError, "one or more"),
        ({"radices": (2.5, 8)}, TypeError, "radix must be an integer"),
        ({"local": "residual"}, ValueError, "multinomial, stratified, systematic"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        clr.resample(np.ones(100_000, np.float32), clr.Butterfly(**options))


def test_forms_of_radices():
    assert clr.Butterfly([4, 8]) == clr.Butterfly(np.array([4, 8])) == clr.Butterfly((4, 8))

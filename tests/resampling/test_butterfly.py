"""The butterfly's radices, groups and error law."""

import math

import numpy as np
import pytest
import reference_schemes
from hypothesis import given
from hypothesis import strategies as st
from support import bell, holed, means_agree, offspring

import clresample as clr
from clresample._resampling import butterfly
from clresample._resampling.radices import default_radices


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
    """A GPU keeps ancestors in 16 bits only while the stride allows."""
    weights = holed(150_001)
    weights[1000:9000] = 0
    found = clr.resample(weights, clr.Butterfly(radices), rng=1)
    np.testing.assert_array_equal(found, reference_schemes.butterfly(weights, 1, radices=radices))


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

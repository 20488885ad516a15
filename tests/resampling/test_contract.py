"""What every scheme promises."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    SCHEMES,
    SIZES,
    any_weights,
    bell,
    holed,
    logs,
    means_agree,
    offspring,
    to_device,
)

import clresample as clr
from clresample._resampling.scheme import SCHEMES as BY_NAME

ROWS = 20_000
WEIGHTS = np.array([0, 5, 1, 0, 0, 9, 2.5, 0.25, 7, 3, 0], np.float32)


@pytest.fixture(params=SCHEMES)
def scheme(request):
    return SCHEMES[request.param]


def sizes_for(scheme, *sizes):
    return [None] if isinstance(scheme, clr.Killing | clr.Butterfly) else [None, *sizes]


def assert_promises(scheme, weights, ancestors, size):
    n = weights.shape[-1]
    assert ancestors.shape == (*weights.shape[:-1], n if size is None else size)
    assert ancestors.dtype == np.int32
    assert np.all((ancestors >= 0) & (ancestors < n))
    assert np.take_along_axis(weights, ancestors, -1).all()
    shares = weights.astype(np.longdouble) / weights.max(axis=-1, keepdims=True)
    mean = ancestors.shape[-1] * shares / shares.sum(axis=-1, keepdims=True)
    if isinstance(scheme, clr.Systematic | clr.SSP | clr.Residual):
        assert np.all(offspring(ancestors, n) >= np.floor(mean - 1e-9))
    if isinstance(scheme, clr.Systematic | clr.SSP):
        assert np.all(offspring(ancestors, n) <= np.ceil(mean + 1e-9))


def test_every_scheme_is_here():
    tested = {type(scheme) for scheme in SCHEMES.values()} | {clr.Blocks, clr.Augmented}
    assert tested == set(BY_NAME.values())


def test_schemes_are_frozen_and_picklable(scheme):
    assert pickle.loads(pickle.dumps(scheme)) == scheme
    assert hash(dataclasses.replace(scheme)) == hash(scheme)
    with pytest.raises(dataclasses.FrozenInstanceError):
        scheme.anything = 1


def test_names():
    for name in {type(scheme).__name__ for scheme in SCHEMES.values()}:
        expected = clr.resample(WEIGHTS, getattr(clr, name)(), rng=1)
        np.testing.assert_array_equal(clr.resample(WEIGHTS, name.lower(), rng=1), expected)


@pytest.mark.core
def test_promises_hold_and_layouts_agree(scheme, monkeypatch):
    for shape in [*SIZES, 511, 512, 513, (7, 131), 70_001]:
        weights = holed(shape)
        for size in sizes_for(scheme, 0, 777):
            found = []
            for layout in "cpu", "gpu":
                monkeypatch.setenv("CLRESAMPLE_LAYOUT", layout)
                found.append(clr.resample(weights, scheme, size, rng=3))
            np.testing.assert_array_equal(*found)
            assert_promises(scheme, weights, found[0], size)


@pytest.mark.core
def test_mean_offspring(scheme):
    for size in sizes_for(scheme, 4):
        counts = offspring(clr.resample(np.tile(WEIGHTS, (ROWS, 1)), scheme, size, rng=1), 11)
        expected = (size or 11) * WEIGHTS / WEIGHTS.sum()
        assert means_agree(counts, expected)
        assert not means_agree(counts, expected * np.linspace(0.85, 1.15, 11))
        assert abs(np.corrcoef(counts[:-1, 5], counts[1:, 5])[0, 1]) < 5 / ROWS**0.5


def test_float64_log_weights_on_xorwow(layout, scheme, monkeypatch):
    def fresh():
        return clr.random.Generator(clr.random.XORWOW(1, streams=100))

    log_weights, rng = np.tile(logs(WEIGHTS.astype(float)) - 1e4, (4000, 1)), fresh()
    found = clr.resample(log_weights, scheme, log=True, rng=rng)
    assert WEIGHTS[found].all()
    assert means_agree(offspring(found, 11), 11 * WEIGHTS / WEIGHTS.sum())
    with monkeypatch.context() as patch:
        patch.setenv("CLRESAMPLE_LAYOUT", "cpu")
        again = clr.resample(log_weights, scheme, log=True, rng=fresh())
        np.testing.assert_array_equal(found, again)
        assert np.any(clr.resample(log_weights, scheme, log=True, rng=rng) != found)
    near_the_floor = np.array([-np.inf, -1e30, -1.1e30])
    assert clr.resample(near_the_floor, scheme, log=True, rng=rng).tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="All log-weights are -inf"):
        clr.resample(np.full(3, -np.inf), scheme, log=True, rng=rng)


def closed_form_variance(name, w, m):
    p = w / w.sum()
    fraction = m * p % 1
    if name in ("systematic", "shuffled", "ssp"):
        return fraction * (1 - fraction)
    if name == "residual":
        return fraction * (1 - fraction / fraction.sum())
    if name == "stratified":
        edges = np.append(0, m * np.cumsum(p))
        chances = np.diff(np.clip(edges - np.arange(m)[:, None], 0, 1))
    elif name in ("killing", "rejection", "bounded rejection"):
        stays = w / (10 if name.startswith("bounded") else w.max())
        chances = np.diag(stays) + np.outer(1 - stays, p)
    else:
        chances = np.tile(p, (m, 1))
    return (chances * (1 - chances)).sum(axis=0)


@pytest.mark.parametrize("name", [n for n in SCHEMES if "butterfly" not in n and n != "megopolis"])
def test_variance_of_offspring(name):
    w = WEIGHTS.astype(float)
    counts = offspring(clr.resample(np.tile(WEIGHTS, (ROWS, 1)), SCHEMES[name], rng=2), 11)
    assert means_agree((counts - 11 * w / w.sum()) ** 2, closed_form_variance(name, w, 11))


@settings(max_examples=25)
@given(weights=any_weights(np.float32, 300), seed=st.integers(0, 2**64 - 1))
def test_any_weights(scheme, weights, seed):
    if getattr(scheme, "max_weight", None):
        scheme = clr.Rejection(float(weights.max()))
    assert_promises(scheme, weights, clr.resample(weights, scheme, rng=seed), None)


def test_one_particle_holds_everything(layout, scheme):
    for place in 0, 1500, 2999:
        weights = np.zeros(3000, np.float32)
        weights[place] = 1e-45
        bounded = dataclasses.replace(scheme, steps=5) if hasattr(scheme, "steps") else scheme
        assert np.all(clr.resample(weights, bounded, rng=1) == place)


@pytest.mark.parametrize(
    ("value", "others", "message"),
    [
        (np.nan, 1, "index 700 of row 1 is NaN"),
        (np.inf, 1, r"index 700 of row 1 is \+inf"),
        (-1, 1, "index 700 of row 1 is negative"),
        (0, 0, "All weights of row 1 are zero"),
    ],
)
def test_bad_weights(layout, scheme, value, others, message):
    weights = bell((3, 1031))
    weights[1] *= others
    weights[1, 700] = value
    for size in sizes_for(scheme, 0, 2000):
        with pytest.raises(ValueError, match=message):
            clr.resample(weights, scheme, size)
        unchecked = clr.resample(to_device(weights), scheme, size, check=False).get()
        assert np.all((unchecked >= 0) & (unchecked < 1031))


def test_device_arrays_with_offsets(scheme):
    weights = holed(1031)
    given_ = to_device(np.append(np.float32(np.nan), weights))
    out = to_device(np.full(1033, -1, np.int32))
    clr.resample(given_[1:], scheme, rng=1, out=out[1:-1])
    assert out.get().tolist() == [-1, *clr.resample(weights, scheme, rng=1), -1]
    np.testing.assert_array_equal(given_.get()[1:], weights)


@pytest.mark.parametrize("name", ["killing", "butterfly"])
def test_schemes_that_keep_the_size(name):
    with pytest.raises(ValueError, match="size cannot be 5"):
        clr.resample(WEIGHTS, name, 5)

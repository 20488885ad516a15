"""Public objects that an earlier release pickled, and what that release got from them."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT

import clresample as clr

EXPECTED = json.loads((ROOT / "tests/data/objects-v1.json").read_text())
WEIGHTS = np.array([1.0, 0, 5, 2, 0, 0.5])
Y = np.array([[0.5, 1], [1, -1], [0.2, 0.3]])


@pytest.fixture
def stored():
    return pickle.loads((ROOT / "tests/data/objects-v1.pickle").read_bytes())


@pytest.mark.parametrize("name", ["model", "volatility", "linear"])
def test_models_give_the_same_particles(stored, name):
    model = stored["models"][name]
    model.update(**model.parameters)
    result = clr.smc.ParticleFilter(model, 50, rng=2).run(Y[:, 0] if name == "volatility" else Y)
    assert_array_equal(result.particles[:4], EXPECTED["models"][name])


def test_schemes_give_the_same_ancestors(stored):
    found = [clr.resample_adaptive(WEIGHTS, each, 1, rng=3).ancestors for each in stored["schemes"]]
    assert_array_equal(found, EXPECTED["schemes"])


def test_generators_go_on(stored):
    found = [each.bit_generator.random_raw(3).get() for each in stored["generators"]]
    assert_array_equal(found, EXPECTED["generators"])


@pytest.mark.parametrize("name", ["result", "step"])
def test_results_are_whole(stored, name):
    for field, value in EXPECTED[name].items():
        assert_allclose(getattr(stored[name], field), value, rtol=0)


def test_the_rest(stored):
    assert_array_equal(stored["resampled"].ancestors, clr.resample(WEIGHTS, rng=1))
    assert isinstance(stored["error"], clr.DeviceError)

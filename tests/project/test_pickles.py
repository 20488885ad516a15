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
def test_models_have_the_same_law(stored, name):
    """What is expected came from 2^22 particles. The limits are over 6 standard errors."""
    model = stored["models"][name]
    model.update(**model.parameters)
    result = clr.smc.ParticleFilter(model, 2**20, rng=2).run(Y[:, 0] if name == "volatility" else Y)
    for field, value in EXPECTED["models"][name].items():
        assert_allclose(getattr(result, field), value, 0.02, 0.01, err_msg=field)


def test_models_of_version_2_and_a_chain():
    stored = pickle.loads((ROOT / "tests/data/smc-v2.pickle").read_bytes())
    expected = json.loads((ROOT / "tests/data/smc-v2.json").read_text())
    inputs = {"push": np.arange(6.0).reshape(3, 2)}
    result = clr.smc.ParticleFilter(stored["model"], 3).run([97, 90, 82], inputs=inputs)
    assert_allclose(result.mean, expected["mean"], 1e-6)
    assert result.log_likelihood == pytest.approx(expected["log_likelihood"], rel=1e-6)
    for name, fresh in [
        ("linear", clr.smc.LinearGaussian(0.8, 1, 1, 2)),
        ("volatility", clr.smc.StochasticVolatility(0.9, 0.7, 0.4, stationary=True)),
    ]:
        old, new = (
            clr.smc.ParticleFilter(x, 500, rng=1).run(Y[:, 0]) for x in (stored[name], fresh)
        )
        assert_allclose(old.particles, new.particles, 1e-5)
    assert_array_equal(stored["chain"].samples["F"], expected["F"])
    assert_array_equal(stored["chain"].log_likelihood, expected["chain_log_likelihood"])
    assert "time step 3" in str(stored["vanished"])
    assert stored["batch"].mean.shape == (2, 2, 1)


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

"""Simulation, intervals, forecasts, and sampled paths, against the Kalman filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference_filters import kalman
from scipy import stats
from support import follows

from clresample.smc import LinearGaussian, ParticleFilter

LEVELS = (0.05, 0.5, 0.95)
MODEL = LinearGaussian(0.8, 1, 1, 2)
Y = np.array([1.0, 2.5, np.nan, -1, 0.3, 2])


def exact(series, f=0.8):
    return kalman(
        series, *(np.array([[each]], float) for each in (f, 1, 1, 2)), np.zeros(1), np.eye(1)
    )


def test_simulation_has_the_models_law():
    states, observations = MODEL.simulate(4, 1, size=2**16)
    assert states.shape == observations.shape == (2**16, 4, 1)
    assert follows(states[:, 3], stats.norm(0, exact([np.nan] * 4)[2][3, 0] ** 0.5).cdf)
    assert follows(observations - states, stats.norm(0, 2**0.5).cdf)
    assert_array_equal(MODEL.simulate(4, 1)[0], states[0])


def test_partial_observations():
    model = LinearGaussian(1, 1, np.ones((2, 1)), 1, partial=True)
    found = ParticleFilter(model, 10**6, rng=1).run([[2, np.nan], [np.nan, 2.5], [3, np.nan]])
    assert found.log_likelihood == pytest.approx(-5.722, abs=0.01)


@pytest.mark.parametrize("n", [20_000, 300_000])
def test_quantiles(n):
    result = ParticleFilter(MODEL, n, rng=1, quantiles=LEVELS, genealogy=True).run(Y)
    _, mean, var = exact(Y)
    expected = stats.norm.ppf(LEVELS, mean, np.sqrt(var))
    assert_allclose(result.quantiles[..., 0], expected, atol=20 / n**0.5)
    weights = np.exp(result.history_log_weights)
    assert_allclose(weights.sum(axis=1), 1, 1e-5)
    for k, level in enumerate(LEVELS):
        below, at = (f(result.history[..., 0], result.quantiles[:, k]) for f in (np.less, np.equal))
        assert np.all((weights * below).sum(axis=1) < level + 1e-6)
        assert np.all((weights * (below | at)).sum(axis=1) > level - 1e-6)


def test_paths_follow_the_smoother_and_forecasts_the_predictor():
    pf = ParticleFilter(MODEL, 300_000, rng=2, genealogy=True)
    result, twin = pf.run(Y), ParticleFilter(MODEL, 300_000, rng=2)
    _, mean, var = (np.ravel(each) for each in exact([*Y, np.nan, np.nan]))
    paths = result.sample_paths(2000, 3)
    assert paths.shape == (2000, 6, 1)
    smoothed, spread = mean[5], var[5]
    for t in range(4, -1, -1):
        gain = 0.8 * var[t] / (0.64 * var[t] + 1)
        smoothed = mean[t] + gain * (smoothed - 0.8 * mean[t])
        spread = var[t] + gain**2 * (spread - 0.64 * var[t] - 1)
        assert follows(paths[:, t], stats.norm(smoothed, spread**0.5).cdf)
    states, observations = pf.forecast(2, 5000, rng=4)
    assert follows(states[:, 0], stats.norm(mean[6], var[6] ** 0.5).cdf)
    assert follows(observations[:, 1], stats.norm(mean[7], (var[7] + 2) ** 0.5).cdf)
    twin.run(Y)
    assert pf.step(1).log_likelihood == twin.step(1).log_likelihood
    with pytest.raises(ValueError, match="genealogy=True"):
        twin.run(Y).sample_paths(1)

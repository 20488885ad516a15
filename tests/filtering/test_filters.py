"""The filter's estimates, against the Kalman filter and other exact answers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference_filters import exact_em_step, kalman, simulate
from scipy import optimize, sparse, stats
from support import SCHEMES, means_agree

import clresample as clr
from clresample._checks.cases import ring
from clresample.smc import LinearGaussian, Model, ParticleFilter, StochasticVolatility
from clresample.smc._builtin.volatility import _maximise

N = 2**14
MODELS = {
    1: LinearGaussian(F=0.9, Q=0.5, H=1, R=1.5, mean=1, cov=2),
    3: LinearGaussian(
        F=[[0.9, 0.2, 0], [0, 0.8, 0.1], [0.1, 0, 0.5]],
        Q=[[0.5, 0.2, 0], [0.2, 0.4, 0], [0, 0, 0.1]],
        H=[[1, 0, 1], [0, 1, 0]],
        R=[[2, 0.5], [0.5, 1.5]],
        mean=[1, 0, -1],
    ),
}
SERIES = {d: simulate(12, **model.parameters) for d, model in MODELS.items()}
for each in SERIES.values():
    each[5] = np.nan
FILTERS = {
    **{name: {"scheme": scheme} for name, scheme in SCHEMES.items()},
    "adaptive": {"threshold": 0.5},
    "bootstrap": {"threshold": 1},
    "butterfly, every stage": {"scheme": "butterfly", "threshold": 1},
    "one stage": {"scheme": clr.Butterfly(4), "threshold": 1, "one_stage": True},
    "one stage, adaptive": {"scheme": "butterfly", "one_stage": True},
    "blocks": {"scheme": "blocks"},
    "in place": {"scheme": "multinomial", "in_place": True},
    "blocks in place": {"scheme": "blocks", "in_place": True},
    "float64": {"dtype": np.float64},
}


def assert_near_kalman(result, d, n=N):
    """The limits are over 6 standard errors of the noisiest scheme, and a tenth of the signal."""
    total, mean, var = kalman(SERIES[d], **MODELS[d].parameters)
    scale = np.sqrt(N / n)
    assert result.log_likelihood == pytest.approx(total, abs=0.3 * scale)
    assert np.all(abs(result.mean - mean) < 0.15 * scale * np.sqrt(var))
    assert_allclose(result.var, var, rtol=0.2 * scale)


@pytest.mark.parametrize("d", MODELS)
@pytest.mark.parametrize("name", FILTERS)
def test_against_kalman(name, d):
    options = {"threshold": 0.8, **FILTERS[name]}
    result = ParticleFilter(MODELS[d], N + 3, rng=1, **options).run(SERIES[d])
    assert_near_kalman(result, d)
    assert_array_equal(
        result.stages > 0,
        (result.ess < options["threshold"] * (N + 3)) | (options["threshold"] == 1),
    )
    if "one_stage" in options:
        assert result.stages.max() == 1


def test_augmented():
    pairs = [
        sparse.kron(
            sparse.eye(N // 4 ** (k + 1)), sparse.kron(np.full((4, 4), 0.25), sparse.eye(4**k))
        )
        for k in range(3)
    ]
    result = ParticleFilter(MODELS[1], N, clr.Augmented(pairs), 0.9, rng=1).run(SERIES[1])
    assert_near_kalman(result, 1)
    assert len(set(result.stages)) > 2
    with pytest.raises(ValueError, match="in_place=False"):
        ParticleFilter(MODELS[1], 4, clr.Augmented([ring(4)]), in_place=True)


def test_importance_sampling_never_resamples_and_xorwow_serves():
    result = ParticleFilter(MODELS[1], 2**18, threshold=0, rng=1).run(SERIES[1])
    assert_near_kalman(result, 1)
    assert not result.stages.any()
    assert result.ess[-1] < result.ess[0] / 10
    assert_near_kalman(
        ParticleFilter(MODELS[1], N, "stratified", rng=clr.random.XORWOW(1)).run(SERIES[1]), 1
    )


@pytest.mark.parametrize("name", ["systematic", "one stage", "in place"])
def test_the_layout_changes_no_particle(name, monkeypatch):
    results = []
    for layout in "cpu", "gpu":
        monkeypatch.setenv("CLRESAMPLE_LAYOUT", layout)
        results.append(ParticleFilter(MODELS[3], 3001, rng=2, **FILTERS[name]).run(SERIES[3]))
    assert_array_equal(results[0].particles, results[1].particles)
    assert results[0].log_likelihood == results[1].log_likelihood
    assert_allclose(results[0].mean, results[1].mean, atol=1e-5)
    assert_allclose(results[0].var, results[1].var, rtol=1e-5)


@pytest.mark.parametrize(
    "name", ["systematic", "stratified butterfly", "one stage", "blocks in place"]
)
def test_the_likelihood_is_unbiased_with_five_particles(name):
    series = SERIES[1][:4]
    particles = ParticleFilter(MODELS[1], 5, rng=1, **{"threshold": 0.8, **FILTERS[name]})
    logs = np.array([particles.run(series).log_likelihood for _ in range(800)])
    logs -= kalman(series, **MODELS[1].parameters)[0]
    assert means_agree(np.exp(logs), 1.0)
    assert not means_agree(logs, 0.0)  # its log is biased, and this test can tell


def test_an_optimal_proposal_gives_the_same_answer_with_more_even_weights():
    propose = """const real precision = 1 / {var} + 1 / 1.5, sd = 1 / sqrt(precision);
        const real centre = ({mean} / {var} + y[0] / 1.5) / precision;
        x[0] = centre + sd * normal();
        return log_normal(x[0], {mean}, sqrt({var})) - log_normal(x[0], centre, sd);"""
    guided = Model(
        "x[0] = 1 + sqrt(2.) * normal();",
        "x[0] = 0.9 * x[0] + sqrt(.5) * normal();",
        "return log_normal(y[0], x[0], sqrt(1.5));",
        proposal=propose.format(mean="0.9 * previous[0]", var=0.5),
        initial_proposal=propose.format(mean=1.0, var=2.0),
    )
    ours, plain = (
        ParticleFilter(m, N, threshold=1, rng=1).run(SERIES[1]) for m in (guided, MODELS[1])
    )
    assert_near_kalman(ours, 1)
    assert ours.ess[0] == pytest.approx(N, rel=1e-5)
    assert ours.ess.mean() > 1.05 * plain.ess.mean()


@settings(max_examples=25)
@given(st.integers(1, 3000), st.floats(0, 1), st.integers(0, 99))
def test_moments_and_weights_describe_the_last_particles(n, threshold, seed):
    result = ParticleFilter(MODELS[3], n, threshold=threshold, rng=seed).run(SERIES[3][:4])
    w, x = np.exp(result.log_weights), result.particles.astype(float)
    assert w.sum() == pytest.approx(1, rel=1e-6)
    assert result.ess[-1] == pytest.approx(1 / (w @ w), rel=1e-5)
    assert_allclose(result.mean[-1], w @ x, atol=1e-5)
    assert_allclose(result.var[-1], w @ (x - w @ x) ** 2, rtol=1e-4, atol=1e-9)


def test_the_variance_survives_a_large_mean_and_strays_without_weight(layout):
    start = "x[0] = uniform() < 0.1 ? NAN : 1e5 + normal();"
    model = Model(start, "", "return isnan(x[0]) ? (t ? NAN : -INFINITY) : 0;")
    result = ParticleFilter(model, 2**17, threshold=0, rng=1).run([0, 0])
    alive = result.particles[np.isfinite(result.log_weights)].astype(float)
    assert_allclose(result.mean, alive.mean(), rtol=3e-7)
    assert_allclose(result.var, alive.var(), rtol=2e-3)


@pytest.mark.parametrize("name", ["shuffled", "one stage", "in place", "blocks"])
def test_statistics_are_sums_along_the_genealogy(name):
    model = StochasticVolatility(statistics=True)
    y = model.simulate(20, 3)[1]
    options = {"threshold": 0.95, **FILTERS[name]}
    result = ParticleFilter(model, 501, rng=1, genealogy=True, **options).run(y)
    paths, line = np.empty((20, 501)), np.arange(501)
    for t in reversed(range(20)):
        paths[t], line = result.history[t, line, 0], result.genealogy[t, line]
    terms = paths[:-1] ** 2, paths**2, paths[:-1] * paths[1:], y[:, None] ** 2 * np.exp(-paths)
    assert_allclose(
        result.statistics[-1],
        [each.sum(0) @ np.exp(result.log_weights) for each in terms],
        rtol=1e-4,
    )
    assert_array_equal(result.genealogy[1:][result.stages[:-1] == 0] - np.arange(501), 0)
    without = ParticleFilter(model, 501, rng=1, **options).run(y)
    assert without.genealogy is None
    assert_array_equal(without.particles, result.particles)


def test_one_stage_a_step_mixes_like_a_butterfly():
    model = Model("x[0] = uniform();", "", "return t ? 0 : 9 * x[0];")
    result = ParticleFilter(model, 64, clr.Butterfly(4), 1, one_stage=True, rng=1).run(np.zeros(4))
    assert np.all(np.diff(result.ess) > 1e-3)
    assert result.ess[3] == pytest.approx(64, rel=1e-6)


def test_volatility_against_quadrature():
    model, grid = StochasticVolatility(0.9, 0.7, 0.4, stationary=True), np.linspace(-7, 7, 1401)
    y = model.simulate(25, 1)[1]
    density, total = stats.norm.pdf(grid, 0, 0.4 / np.sqrt(1 - 0.81)), 0
    for each in y:
        density = density * stats.norm.pdf(each, 0, 0.7 * np.exp(grid / 2)) * 0.01
        total += np.log(density.sum())
        density = stats.norm.pdf(grid[:, None], 0.9 * grid, 0.4) @ density / density.sum()
    assert ParticleFilter(model, 2**17, rng=1).run(y).log_likelihood == pytest.approx(
        total, abs=0.05
    )


@pytest.mark.parametrize("stationary", [False, True])
def test_em_follows_exact_em_toward_the_truth(stationary):
    truth, exact = np.array([0.9, 0.63, 0.45]), (0.6, 1.2, 0.9)
    y = StochasticVolatility(*truth).simulate(1000, 2)[1]
    start = StochasticVolatility(*exact, stationary)
    path = start.em(y, 8000, 10, rng=1)
    for found in path[1:]:
        exact = exact_em_step(y, *exact)
        assert_allclose(found, exact, atol=0.04)  # the start is one step in a thousand
    assert np.all(abs(path[-1] - truth) < 0.75 * abs(path[0] - truth))
    assert start.alpha == 0.6


def test_one_step_of_em_is_exact_with_many_particles():
    model = StochasticVolatility(0.6, 1.2, 0.9)
    y = model.simulate(20, 1)[1]
    assert_allclose(model.em(y, 2**19, 1, rng=1)[1], exact_em_step(y, 0.6, 1.2, 0.9), atol=0.004)


def test_the_stationary_update_maximises_the_likelihood_of_a_path():
    x, y = StochasticVolatility(0.8, 0.6, 0.5).simulate(8, 1)

    def loss(values):
        alpha, beta, sigma = values
        first = stats.norm.logpdf(x[0], 0, sigma / np.sqrt(1 - alpha**2))
        steps = stats.norm.logpdf(x[1:], alpha * x[:-1], sigma).sum()
        return -first - steps - stats.norm.logpdf(y, 0, beta * np.exp(x / 2)).sum()

    best = optimize.minimize(loss, [0.5] * 3, bounds=[(-0.99, 0.99), (0.01, 9), (0.01, 9)]).x
    sums = np.array([x[:-1] @ x[:-1], x @ x, x[:-1] @ x[1:], y**2 @ np.exp(-x), x[0] ** 2])
    assert_allclose(_maximise(sums, 8, 8), best, atol=1e-4)

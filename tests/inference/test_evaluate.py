"""`evaluate` and `standard_errors`, against the Kalman filter."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference_filters import scalar_likelihood, simulate
from scipy import optimize, special
from support import ROOT, means_agree

import clresample as clr
from clresample.smc import ParticleFilter, evaluate, standard_errors
from clresample.smc._inference.curvature import Design

MODEL = clr.smc.LinearGaussian(0.8, 1, 1, 1)
Y = simulate(100, *np.reshape([0.8, 1, 1, 1], (4, 1, 1)), [0], [[1]], seed=3).ravel()
POSITIVE = {"Q": (0, None), "R": (0, None)}


def test_the_estimate_and_its_error():
    pf, f = ParticleFilter(MODEL, 300, rng=1), np.repeat([0.5, 0.8], 150)
    found = evaluate(pf, Y[:30], {"F": f})
    errors = found.log_likelihood - scalar_likelihood(Y[:30], f, 1, 1)
    assert means_agree(np.exp(errors), 1)
    assert np.sqrt(np.mean(found.se**2)) == pytest.approx(errors.std(), rel=0.25)
    left_out = [special.logsumexp(np.delete(found.replicates, k, 1), axis=1) for k in range(10)]
    assert_allclose(found.se, 3 * np.std(left_out, axis=0))
    assert_allclose(found.log_likelihood, special.logsumexp(found.replicates, axis=1, b=0.1))


def test_forms_and_edges():
    pf, seen = ParticleFilter(MODEL, 300), []
    one = evaluate(pf, Y, rng=1, progress=lambda *each: seen.append(each))
    assert (type(one.log_likelihood), type(one.se), seen[-1]) == (float, float, (100, 100))
    assert_array_equal(one.replicates, pf.log_likelihood(Y, size=10, rng=1))
    table = evaluate(pf, Y, pd.DataFrame({"F": [0.8, 0.1]}), rng=1).to_frame()
    assert list(table) == ["F", "log_likelihood", "se"]
    assert table.iloc[0].tolist() == [0.8, one.log_likelihood, one.se]
    assert np.isnan(evaluate(pf, Y, replicates=1).se)
    assert evaluate(pf, Y, {"F": np.empty(0)}).se.shape == (0,)
    lost = evaluate(pf, [1e30])
    assert lost.log_likelihood == -np.inf
    assert np.isnan(lost.se)
    with pytest.raises(ValueError, match="at least 1"):
        evaluate(pf, Y, replicates=0)
    with pytest.raises(TypeError, match="mpi4py"):
        evaluate(pf, Y, comm="world")


def exact_maximum(y):
    """F, Q and R at the maximum, and their covariance."""

    def natural(u):
        return u[0], np.exp(u[1]), np.exp(u[2])

    def loss(u):
        return -scalar_likelihood(y, *natural(np.transpose(u)))

    top, steps = optimize.minimize(loss, [0.8, 0, 0]).x, 1e-3 * np.eye(3)
    corners = [loss(top + a * steps[:, None] + b * steps) * a * b for a in (1, -1) for b in (1, -1)]
    slopes = np.r_[1, natural(top)[1:]]
    return dict(zip("FQR", natural(top), strict=True)), np.linalg.inv(
        sum(corners) / 4e-6
    ) * np.outer(slopes, slopes)


@pytest.fixture(scope="module")
def maximum():
    return exact_maximum(Y)


@pytest.mark.slow
def test_standard_errors_on_a_curved_ridge(maximum):
    estimate, covariance = maximum
    found = standard_errors(ParticleFilter(MODEL, 8000, rng=1), Y, estimate, constraints=POSITIVE)
    se, noise = (np.array(list(each.values())) for each in (found.se, found.se_monte_carlo))
    ratios = se / np.sqrt(np.diag(covariance))
    assert np.all((ratios > 0.8) & (ratios < 1.1))  # the bias that docs/inference.md states
    assert np.all((noise > 0.003 * se) & (noise < 0.06 * se))
    assert_allclose(
        found.covariance / np.outer(se, se),
        covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2)),
        atol=0.1,
    )
    assert found.to_frame().loc["Q"].tolist() == [estimate["Q"], se[1], noise[1]]


def test_the_niles_standard_errors():
    """The exact ones are the Kalman filter's, for the logs of R and Q."""
    flows, estimate = np.loadtxt(ROOT / "examples/nile.txt"), {"R": 15115, "Q": 1456.8}
    pf = ParticleFilter(clr.smc.LinearGaussian(1, 1, 1, 1, mean=1000, cov=1e5), 1000, rng=1)
    found = standard_errors(pf, flows, estimate, constraints=POSITIVE).to_frame()
    exact = found["estimate"] * [0.208, 0.875]
    assert np.all(abs(found["se"] - exact) < 4 * found["se_monte_carlo"])
    assert np.all(found["se_monte_carlo"] < 0.04 * exact)


@pytest.mark.filterwarnings("ignore:The log-likelihood is far from quadratic")
def test_a_likelihood_that_levels_off_toward_a_bound():
    """With few observations, Q = 0 is only a little less likely than the maximum."""
    y = Y[:12] * 0.8

    def exact(u):
        return scalar_likelihood(y, 0.8, np.exp(u), 1)

    top = optimize.minimize_scalar(lambda u: -exact(u), (-1, 0)).x
    assert exact(top) - exact(-30) < 4
    se = np.exp(top) * 1e-3 / np.sqrt(2 * exact(top) - exact(top + 1e-3) - exact(top - 1e-3))
    found = standard_errors(
        ParticleFilter(MODEL, 2000, rng=1), y, {"Q": np.exp(top)}, constraints=POSITIVE
    )
    assert found.se["Q"] == pytest.approx(se, rel=0.15)


def test_the_design_finds_a_narrow_ridge_and_knows_its_own_error():
    covariance = np.array([[1e-6, 0.999], [0.999, 1e6]])
    precision, found, errors = np.linalg.inv(covariance), [], []
    for seed in range(150):
        rng = np.random.default_rng(seed)

        def log_likelihoods(u, rng=rng):
            squares = np.sum(u @ precision * u, axis=1)
            return (
                -squares / 2 - squares**2 / 50 + (100 * u[:, 0]) ** 3 + rng.normal(0, 0.5, len(u))
            )

        design = Design(log_likelihoods, np.zeros(2), np.diag([4e-5, 40]), rng).whitened(250)
        quadratic = design.extrapolated(design.fit(750), 250)[0]
        solved = np.linalg.solve(quadratic.information, design.axes[1])
        found.append(solved @ design.axes[1] / 1e6)
        errors.append(quadratic.error_along(solved[None])[0] / 1e6)
    assert np.mean(found) == pytest.approx(1, abs=0.04)
    assert np.std(found) == pytest.approx(np.mean(errors), rel=0.3)


def test_a_point_that_is_no_maximum(maximum):
    pf, options = ParticleFilter(MODEL, 1000, rng=1), {"constraints": POSITIVE, "size": 300}
    with pytest.raises(
        ValueError, match=r"no maximum: the log-likelihood is \d+.* higher at \{'F'"
    ):
        standard_errors(pf, Y, {"F": 0.2}, **options)
    top = optimize.minimize_scalar(lambda f: -scalar_likelihood(Y, f, 1, 1)).x
    se = standard_errors(pf, Y, {"F": top}, **options).se["F"]
    with pytest.warns(UserWarning, match="short of the maximum"):
        standard_errors(pf, Y, {"F": top - 1.6 * se}, **options)
    with pytest.raises(ValueError, match="one value for each"):
        standard_errors(pf, Y, {"F": [0.7, 0.8]})
    with pytest.raises(ValueError, match="need at least 160 filters"):
        standard_errors(pf, Y, maximum[0], size=100)


def test_counts_shares_and_what_the_data_cannot_tell():
    """With no latent state the information is known in closed form."""
    model = clr.smc.Model(
        lambda: 0,
        lambda: 0,
        lambda y, a, b, p: np.sum(clr.smc.functions.log_poisson(y, a * b * p)),
        {"a": 1.0, "b": 1.0, "p": np.ones(3) / 3},
        n_observed=3,
    )
    pf, y, p = ParticleFilter(model, 1, rng=1), [[200, 300, 500]], np.array([0.2, 0.3, 0.5])
    bounds = {"a": (0, None), "b": (0, None), "p": "simplex"}
    found = standard_errors(pf, y, {"a": 1000, "p": p}, constraints=bounds)
    assert found.se["a"] == pytest.approx(1000**0.5, rel=0.005)
    assert_allclose(found.se["p"], np.sqrt(p * (1 - p) / 1000), 0.005)
    fit = clr.smc.if2(pf, y, {"a": 500, "b": 2, "p": p}, {"a": 0}, 0, constraints=bounds)
    assert standard_errors(pf, y, fit).se == {"a": pytest.approx(1000**0.5 / 2, rel=0.005)}
    for estimate in dataclasses.replace(fit), fit.parameters:
        with pytest.raises(ValueError, match="flat or curves upward along a and b"):
            standard_errors(pf, y, estimate, constraints=bounds)

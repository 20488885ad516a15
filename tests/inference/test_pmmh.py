"""Particle MCMC, against quadrature and conjugate posteriors."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference_filters import scalar_likelihood, smoother
from support import ROOT, means_agree

from clresample.smc import LinearGaussian, Model, ParticleFilter, pmmh
from clresample.smc._inference import constraints as _constraints
from clresample.smc._inference import pmmh as _pmmh

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
MODEL = LinearGaussian(0.8, 1, 1, 2)
SERIES = np.array([1.0, 3, 4, np.nan, 5, 4, 6, 3])
REGRESSION = Model(
    "",
    "",
    "return log_normal(y[0], slope * covariate + level, 1);",
    {"slope": 0, "level": 0},
    inputs={"covariate": ()},
)


def log_prior(parameters):
    return 0.0 if abs(parameters["F"]) < 1.5 else -np.inf


def has_moments(draws, grid, log_density):
    density = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    z = (draws - mean) / sd
    return means_agree(100 * np.transpose([z.mean(axis=1), (z**2).mean(axis=1)]), [0, 100])


def follows_the_posterior():
    """With so few particles the estimates are noisy, and only an exact chain gets this right."""
    pf, grid = ParticleFilter(MODEL, 12), np.linspace(-1.5, 1.5, 151)
    chain = pmmh(pf, SERIES, log_prior, {"F": 0.9}, 300, chains=64, warmup=200, rng=1)
    assert chain.samples["F"].shape == chain.log_likelihood.shape == (64, 300)
    return has_moments(chain.samples["F"], grid, scalar_likelihood(SERIES, grid, 1, 2))


def follows_it_under_constraints():
    pf, grid = ParticleFilter(MODEL, 50), np.linspace(0.01, 40, 2000)
    options = {"chains": 64, "warmup": 200, "rng": 1, "constraints": {"Q": (0, None)}}
    chain = pmmh(pf, SERIES, lambda p: -p["Q"] / 2, {"Q": 1}, 300, **options)
    return has_moments(chain.samples["Q"], grid, scalar_likelihood(SERIES, 0.8, grid, 2) - grid / 2)


def test_the_posterior_is_exact():
    assert follows_the_posterior()
    assert follows_it_under_constraints()


def test_that_catches_a_chain_that_draws_its_estimate_again(monkeypatch):
    iterate = _pmmh._iterate

    def again(target, state, noise):
        fresh = target.at(state.now.free, state.done)
        return iterate(target, state._replace(now=fresh), noise)

    monkeypatch.setattr(_pmmh, "_iterate", again)
    assert not follows_the_posterior()


def test_that_catches_a_missing_jacobian(monkeypatch):
    monkeypatch.setattr(_constraints.Interval, "log_slopes", lambda _, u: 0 * u)
    assert not follows_it_under_constraints()


@pytest.mark.parametrize(
    "shape, constraint",
    [
        ((2,), (1, 3)),
        ((), (None, 2)),
        ((2,), (-1, None)),
        ((2, 3), "simplex"),
        ((3, 3), "covariance"),
    ],
)
def test_scales_invert_and_have_their_jacobians(shape, constraint):
    space = _constraints.ParameterSpace({"a": shape}, {"a": constraint}, {"a": 0})
    u = np.random.default_rng(0).normal(size=(1, space.size))
    named, log_jacobian = space.to_natural(u)
    assert_allclose(space.to_free(named, "it"), u, atol=1e-12)
    moved = space.to_natural(u + 1e-7 * np.eye(space.size))[0]["a"] - named["a"]
    own = {
        "simplex": lambda: moved[..., :-1],
        "covariance": lambda: moved[(..., *np.tril_indices(3))],
    }
    slopes = own.get(constraint, lambda: moved)().reshape(space.size, -1) / 1e-7
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian[0], abs=1e-4)


def test_fractions_that_sum_to_one():
    model = Model("", "", "return log(shares[y[0]]);", {"shares": [0.2, 0.3, 0.5]})
    options = {"chains": 32, "constraints": {"shares": "simplex"}, "rng": 1}
    chain = pmmh(
        ParticleFilter(model, 1), [0, 0, 0, 1], lambda _: 0, model.parameters, 400, **options
    )
    assert means_agree(100 * chain.samples["shares"].mean(axis=1), 100 * np.array([4, 2, 1]) / 7)
    assert np.all(chain.rhat["shares"] < 1.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit, first", [(1, 1e-6), (1e7, 0)])
def test_the_warm_up_finds_each_scale(unit, first):
    noise = np.random.default_rng(1)
    covariate = 1 + noise.normal(size=50)
    y, design = 0.88 * covariate + noise.normal(size=50), np.c_[covariate, np.ones(50)]
    pf, inputs = ParticleFilter(REGRESSION, 1, rng=1), {"covariate": unit * covariate}
    chain = pmmh(pf, y, lambda _: 0, {"slope": first, "level": 0}, 1000, inputs=inputs)
    found = np.array([unit * chain.samples["slope"], chain.samples["level"]])
    sd = np.diag(np.linalg.inv(design.T @ design)) ** 0.5
    assert_allclose(
        found.mean(axis=(1, 2)) / sd, np.linalg.lstsq(design, y, None)[0] / sd, atol=0.3
    )
    assert_allclose(found.std(axis=(1, 2)), sd, 0.2)


def test_chains_that_have_not_mixed_warn():
    starts = [{"F": 0.1}, {"F": 1.2}]
    with pytest.warns(UserWarning, match="R-hat is .* for F"):
        chain = pmmh(ParticleFilter(MODEL, 50), SERIES, log_prior, starts, 8, warmup=0, rng=1)
    assert chain.samples["F"][0].max() < chain.samples["F"][1].min()


@pytest.mark.parametrize("cut", [4, 17])
def test_a_chain_goes_on_as_one_long_run_would(cut):
    def interrupt(done, total):
        if done == cut:
            raise KeyboardInterrupt

    arguments = ParticleFilter(MODEL, 50), SERIES, log_prior
    options = {"rng": 1, "constraints": {"F": (-2, 2)}, "paths": True}
    whole, part = (
        pmmh(*arguments, {"F": 0.9}, 20, progress=x, **options) for x in (False, interrupt)
    )
    assert (whole.interrupted, part.interrupted) == (False, True)
    assert_array_equal(part.samples["F"], whole.samples["F"][:, : max(cut - 10, 0)])
    longer = pmmh(*arguments, pickle.loads(pickle.dumps(part)), 20 - max(cut - 10, 0))
    for name in "log_likelihood", "acceptance", "paths":
        assert_array_equal(getattr(longer, name), getattr(whole, name))
    assert_array_equal(longer.samples["F"], whole.samples["F"])
    assert MODEL.parameters["F"] == 0.8
    with pytest.raises(ValueError, match="other observations"):
        pmmh(arguments[0], SERIES + 1, log_prior, part, 1)
    with pytest.raises(ValueError, match="another prior"):
        pmmh(arguments[0], SERIES, lambda p: p["F"], part, 1)
    edited = Model("", "", "return -F * F;", {**MODEL.parameters, "F": 0.8})
    with pytest.warns(UserWarning, match="not written as the one"):
        pmmh(ParticleFilter(edited, 50), SERIES, log_prior, part, 0)


def test_stored_chains():
    old = pickle.loads((ROOT / "tests/data/smc-v2.pickle").read_bytes())["chain"]
    assert old.paths is None
    assert old.rhat.keys() == {"F"}
    with pytest.raises(ValueError, match="last draw"):
        pmmh(ParticleFilter(MODEL, 50), SERIES, log_prior, old, 5)
    stored = pickle.loads((ROOT / "tests/data/chain-v2.pickle").read_bytes())
    longer = pmmh(ParticleFilter(MODEL, 50), SERIES, log_prior, stored, 30)
    assert longer.paths.shape == (2, 35, 8, 1)
    assert_array_equal(longer.samples["F"][:, :5], stored.samples["F"])
    assert np.all(np.ptp(longer.samples["F"][:, 5:], axis=1) > 0)


def test_paths_are_smoothed_and_feed_a_forecast():
    options = {"chains": 64, "paths": True, "rng": 1}
    chain = pmmh(ParticleFilter(MODEL, 30), SERIES, log_prior, {"F": 0.9}, 200, **options)
    grid = np.linspace(-1.5, 1.5, 151)
    means = [smoother(SERIES, f, 1, 2)[0] for f in grid]
    expected = np.average(means, 0, np.exp(scalar_likelihood(SERIES, grid, 1, 2)))
    assert means_agree(100 * chain.paths[..., 0].mean(axis=1), 100 * expected)
    last = chain.paths[..., -1, :]
    states, _ = MODEL.simulate(2, 1, parameters=chain.samples, initial=last, t=8)
    assert states.shape == (64, 200, 2, 1)
    assert np.std(states[..., 0, 0] - chain.samples["F"] * last[..., 0]) == pytest.approx(
        1, abs=0.04
    )


def test_an_error_names_the_values_and_has_the_draws():
    model = Model("x[0] = binomial(10, p);", "", "return log_normal(y[0], x[0], 3);", {"p": 0.9})
    with pytest.raises(ValueError, match=r"(?s)binomial the probability.*were {'p': ") as caught:
        pmmh(ParticleFilter(model, 20), [9], lambda _: 0, {"p": 0.6}, 500, warmup=0, rng=1)
    assert "member" not in str(caught.value)
    assert caught.value.chain.interrupted
    assert 0 < caught.value.chain.samples["p"].max() <= 1


def test_a_series_that_cannot_be_names_its_time():
    model = Model("", "", "return log_poisson(y[0], rate);", {"rate": 4})
    with pytest.raises(ValueError, match="by time step 1"):
        pmmh(ParticleFilter(model, 5), [4, 5.5, 3], lambda _: 0, {"rate": 4}, 5)


@pytest.mark.parametrize(
    "prior, start, constraints, words",
    [
        (log_prior, {"F": 2}, None, "-inf at the start"),
        (lambda _: np.nan, {"F": 0}, None, "log_prior is nan"),
        (log_prior, {"G": 0}, None, "no parameter 'G'"),
        (log_prior, {"F": 0}, {"F": (0, 1)}, "strictly between"),
        (log_prior, {"F": 0}, {"f": (0, 1)}, "constraints has 'f'"),
        (log_prior, {"F": 0}, {"F": "positive"}, "Give .low, high."),
        (log_prior, [{"F": 0}, {"Q": 1}], None, "same names"),
    ],
)
def test_bad_starts(prior, start, constraints, words):
    with pytest.raises(ValueError, match=words):
        pmmh(ParticleFilter(MODEL, 50), SERIES, prior, start, 5, constraints=constraints)


def test_float32_never_rounds_a_parameter_onto_its_bound():
    model = Model("", "", "return 0 * log(1 - p);", {"p": 0.5})
    chain = pmmh(
        ParticleFilter(model, 1), [0], lambda _: 0, {"p": 1 - 1e-12}, 5, constraints={"p": (0, 1)}
    )
    assert not chain.log_likelihood.any()

"""Tempering, against evidences and posteriors by quadrature."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference_filters import scalar_likelihood
from scipy import special, stats

from clresample._checks.ranks import on_ranks
from clresample.smc import LinearGaussian, Model, ParticleFilter, tempering
from clresample.smc import functions as F
from clresample.smc._inference import constraints, target

MODEL = LinearGaussian(0.8, 1, 1, 2)
SERIES = np.array([1.0, 3, -4, np.nan, 5, 9, 6, 3])
PRIOR = stats.expon(0, 2)


def run(size=4000, n=12, **options):
    draws = {"Q": PRIOR.rvs(size, random_state=1)}
    options = {"constraints": {"Q": (0, None)}, "rng": 1, **options}
    return tempering(
        ParticleFilter(MODEL, n), SERIES, lambda p: PRIOR.logpdf(p["Q"]), draws, **options
    )


def agrees_with_quadrature():
    """Over seeds, the evidence has a standard deviation near 0.06, and the mean near 0.08."""
    found, grid = run(), np.arange(0.005, 60, 0.01)
    logs = scalar_likelihood(SERIES, 0.8, grid, 2) + PRIOR.logpdf(grid)
    gaps = found.log_evidence - special.logsumexp(logs) - np.log(0.01)
    return abs(gaps) < 0.3 and abs(found.samples["Q"].mean() - special.softmax(logs) @ grid) < 0.4


def test_the_evidence_and_the_posterior_from_noisy_estimates():
    assert agrees_with_quadrature()


@pytest.mark.filterwarnings("ignore:.*too fine for float32")
def test_that_catches_a_missing_jacobian(monkeypatch):
    monkeypatch.setattr(constraints.Interval, "log_slopes", lambda _, u: 0 * u)
    assert not agrees_with_quadrature()


@pytest.mark.filterwarnings("ignore:Only .* moved")
def test_that_catches_estimates_that_are_drawn_again(monkeypatch):
    at, replaced, targets = target.Target.at, target.Points.replace_where, []
    monkeypatch.setattr(target.Target, "at", lambda t, *a: targets.append(t) or at(t, *a))
    monkeypatch.setattr(
        target.Points, "replace_where", lambda *a: targets[0].at(replaced(*a).free, len(targets))
    )
    assert not agrees_with_quadrature()


@pytest.mark.slow
def test_a_logistic_regression_has_no_latent_state():
    noise = np.random.default_rng(1)
    covariates = np.c_[np.ones(80), noise.normal(size=80)]
    y = noise.random(80) < special.expit(covariates @ [0.5, -1.5])
    model = Model(
        lambda: 0,
        lambda: 0,
        lambda y, row, slopes: F.log_bernoulli(y, F.expit(row @ slopes)),
        {"slopes": [0, 0]},
        inputs={"row": 2},
    )
    found = tempering(
        ParticleFilter(model, 1, rng=1),
        y,
        lambda p: stats.norm.logpdf(p["slopes"], 0, 3).sum(axis=1),
        {"slopes": noise.normal(0, 3, (3000, 2))},
        inputs={"row": covariates},
    )
    grid = np.stack(np.meshgrid(*[np.arange(-6, 6, 0.05)] * 2), -1).reshape(-1, 2)
    logs = special.log_expit(grid @ covariates.T * (2 * y - 1)).sum(1) + stats.norm.logpdf(
        grid, 0, 3
    ).sum(1)
    assert found.log_evidence == pytest.approx(special.logsumexp(logs) + np.log(0.05**2), abs=0.25)
    assert_allclose(found.samples["slopes"].mean(axis=0), special.softmax(logs) @ grid, atol=0.06)
    assert (found.exponents[0], found.exponents[-1]) == (0, 1)


def interrupt(done, total):
    raise KeyboardInterrupt


def as_mpi(rank):
    return SimpleNamespace(
        Get_rank=lambda: rank.rank, Get_size=lambda: rank.size, allgather=rank.exchange_values
    )


def test_ranks_give_what_one_does_and_fail_together():
    alone = run(100, 50)
    for each in on_ranks(3, lambda rank: run(100, 50, comm=as_mpi(rank), rng=1 + rank.rank)):
        assert_array_equal(each.samples["Q"], alone.samples["Q"])
        assert each.log_evidence == alone.log_evidence

    def fail(rank):
        with pytest.raises(ValueError, match="needs at least 8 draws"):
            run(100 if rank.rank else 2, comm=as_mpi(rank))

    on_ranks(2, fail)

    def interrupted(rank):
        return run(100, 50, comm=as_mpi(rank), progress=False if rank.rank else interrupt)

    for each in on_ranks(2, interrupted):
        assert_array_equal(each.exponents, alone.exponents[:2])


def test_priors_that_are_infinite_at_a_bound():
    model = Model("", "", "return log_binomial(y[0], 10, p);", {"p": 0.5})

    def evidence(a, y):
        draws, pf = {"p": np.random.default_rng(1).beta(a, 0.5, 4000)}, ParticleFilter(model, 1)
        prior, bounds = stats.beta(a, 0.5), {"p": (0, 1)}
        found = tempering(pf, [y], lambda x: prior.logpdf(x["p"]), draws, constraints=bounds, rng=1)
        return found.log_evidence - stats.betabinom.logpmf(y, 10, a, 0.5)

    assert abs(evidence(0.5, 10)) < 0.15
    with pytest.warns(UserWarning, match="of p have rounded to a bound"):
        assert abs(evidence(0.003, 1)) < 0.6


def test_an_interrupt_gives_the_last_exponent():
    part, whole = run(100, 50, progress=interrupt), run(100, 50)
    assert (part.interrupted, whole.interrupted) == (True, False)
    assert_array_equal(part.exponents, whole.exponents[:2])

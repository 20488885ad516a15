"""Messages about parameters that cannot be estimated, and the evidence in many dimensions."""

import numpy as np
import pytest
from scipy import stats

from clresample.smc import Model, ParticleFilter, if2, pmmh, tempering
from clresample.smc import functions as F

Y = np.linspace(-1, 1.5, 6)
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


@pytest.fixture(scope="module")
def pf():
    """The noise of its one state is too fine for float32 where sd is tiny."""
    model = Model(
        lambda rng, sd: 1 + sd * rng.normal(),
        lambda: {},
        lambda y, mu, v: F.log_normal(y, mu, np.sqrt(v)),
        {"mu": 0, "v": 1, "idle": 1, "sd": 1},
    )
    return ParticleFilter(model, 4, rng=1)


def test_a_prior_that_is_finite_only_at_whole_numbers(pf):
    def prior(p):
        return stats.poisson.logpmf(p["v"], 3)

    words = "finite only where v is a whole number"
    with pytest.raises(ValueError, match=words):
        pmmh(pf, Y, prior, {"v": 5}, 9, constraints={"v": (0, None)})
    with pytest.raises(ValueError, match=words):
        tempering(pf, Y, prior, {"v": 1 + np.arange(40) % 7})
    narrow = pmmh(pf, Y, lambda p: stats.uniform.logpdf(p["v"], 5, 0.1), {"v": 5}, 99)
    assert narrow.samples["v"].std() > 0.01
    bounds = {"mu": (-5e-5, 5e-5)}
    tiny = pmmh(
        pf, Y, lambda p: -np.inf if abs(p["mu"]) > 5e-5 else 0, {"mu": 0}, 99, constraints=bounds
    )
    assert tiny.samples["mu"].std() > 1e-5


def test_prior_draws_that_are_all_whole(pf):
    with pytest.warns(UserWarning, match="draws of mu are all whole numbers"):
        tempering(pf, Y, lambda p: -(p["mu"] ** 2), {"mu": np.arange(99) % 3 - 1})


def test_a_parameter_that_nothing_reads(pf):
    draws = dict(zip(("mu", "idle"), np.random.default_rng(0).normal(size=(2, 99)), strict=True))

    def independent(p):
        return -(p["mu"] ** 2) / 2 - p["idle"] ** 2 / 2

    for job in (
        lambda: if2(pf, Y, {"idle": [1, 2]}, {"mu": 0.1}, 1),
        lambda: pmmh(pf, Y, independent, {"mu": 0, "idle": 0}, 4),
        lambda: tempering(pf, Y, independent, draws),
    ):
        with pytest.warns(UserWarning, match="No function of the model reads the parameter idle"):
            job()


@pytest.mark.parametrize(
    "prior",
    [
        lambda p: -((p["mu"] - p["idle"]) ** 2),
        lambda p: -abs(p["mu"] - p["idle"]),
        lambda p: -np.log(p["idle"]) if -1 < p["mu"] < p["idle"] < 9 and p["idle"] > 0 else -np.inf,
    ],
)
def test_a_hyperparameter_gives_no_warning(pf, prior):
    assert pmmh(pf, Y, prior, {"mu": 0.5, "idle": 2}, 4).samples["idle"].shape == (4, 4)


def test_an_error_has_the_number_of_its_chain():
    model = Model("", "", "return sqrt(3 - a);", {"a": 0})
    starts = [{"a": -1}, {"a": 1}, {"a": 4}]  # the prior rules out the first, so no filter runs
    with pytest.raises(ValueError, match="NaN") as caught:
        pmmh(ParticleFilter(model, 4), Y, lambda p: 0 if p["a"] > 0 else -np.inf, starts, 4)
    assert (caught.value.t, caught.value.member) == (0, 2)


def test_a_search_that_still_fails():
    model = Model(
        "", "", "return members < top ? 0 : -INFINITY * y[0];", {"top": -1}, states="members"
    )
    pf = ParticleFilter(model, 9, rng=1)
    with pytest.warns(UserWarning, match="last iteration of 1 of the 2 searches"):
        if2(pf, [1, 1], {"top": [-9, 9]}, {"top": 0.01}, 2)
    with pytest.raises(ValueError, match=r"time step 1 in search 1\. .*\n.*strayed") as caught:
        if2(pf, [1, 0], {"top": [9, -9]}, {"top": 0.01}, 2)
    assert (caught.value.t, caught.value.member, caught.value.fit.interrupted) == (1, 1, True)


def test_a_tiny_start(pf):
    chain = pmmh(pf, [0.5], lambda _: 0, {"mu": 1e-200}, 600)
    assert chain.samples["mu"].std() == pytest.approx(1, abs=0.25)


def test_the_trials_of_the_warm_up_give_no_warning(pf):
    """The prior is so wide that the search for a scale reaches an sd of 1e-9."""
    pmmh(pf, Y, lambda p: -p["sd"], {"sd": 0.3}, 0, warmup=1, constraints={"sd": (0, None)})
    with pytest.warns(UserWarning, match="too fine for float32"):
        pmmh(pf, Y, lambda p: -p["sd"], {"sd": 1e-9}, 0, warmup=1, constraints={"sd": (0, None)})


def test_prior_draws_beyond_float32(pf):
    prior = stats.invgamma(0.02, scale=0.02)
    draws, positive = {"v": prior.rvs(2000, random_state=1)}, {"v": (0, None)}
    with pytest.warns(UserWarning, match="draws of v are too large for float32"):
        found = tempering(pf, Y, lambda p: prior.logpdf(p["v"]), draws, constraints=positive)
    exact = stats.multivariate_t.logpdf(Y, shape=np.eye(len(Y)), df=0.04)
    assert found.log_evidence == pytest.approx(exact, abs=0.6)


def evidence_error(d, count, correlation, seed):
    """Normal means with a standard normal prior, and noise that is correlated along a line."""
    cov = 0.04 * correlation ** abs(np.subtract.outer(range(d), range(d)))
    whitener = np.linalg.inv(np.linalg.cholesky(cov))
    model = Model(
        lambda: 0,
        lambda: 0,
        lambda y, b, W: np.sum(F.log_normal(W @ (y - b), 0, 1) + np.log(np.diag(W))),
        {"b": np.zeros(d), "W": whitener},
        n_observed=d,
    )
    noise = np.random.default_rng(seed)
    y, draws = noise.normal(size=(1, d)), {"b": noise.normal(size=(count, d))}
    pf = ParticleFilter(model, 1, rng=seed)
    found = tempering(pf, y, lambda p: -0.5 * (p["b"] ** 2).sum(-1), draws)
    return found.log_evidence - stats.multivariate_normal.logpdf(y, cov=cov + np.eye(d))


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_evidence_with_many_parameters(correlation):
    """A run's standard error is near 0.35. A proposal fitted to its own draws adds 2 to 4."""
    assert abs(np.mean([evidence_error(30, 300, correlation, seed) for seed in range(3)])) < 1


def test_too_few_draws():
    with pytest.warns(UserWarning, match="too few to trust the evidence, with 6 parameters"):
        evidence_error(6, 40, 0, 1)

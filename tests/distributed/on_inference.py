"""`if2`, `evaluate` and `profile` over ranks, against one rank."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sharding import LAST, RANK, SIZE, WORLD

import clresample as clr
from clresample.smc import ParticleFilter, evaluate, if2, profile

MODEL = clr.smc.Model(
    "x[0] = normal();",
    "x[0] += (f * x[0] + push) * dt + normal(0, sigma * sqrt(dt));",
    "return log_normal(y[0], x[0], 1);",
    {"f": -0.5, "sigma": 1.0},
    inputs={"push": ()},
    dt=0.5,
)
PUSH = {"time": [0, 40], "push": [-1, 1]}
DATA = clr.smc.Data(3 * np.sin(np.arange(20)), np.arange(20) ** 1.2, covariates=PUSH)
SD, BOUNDS = {"sigma": 0.05}, {"sigma": (0, None)}


@pytest.mark.parametrize(
    "f", [-0.5, [-0.1, -0.9], np.linspace(-1, 0, 5)], ids=["one", "two", "five"]
)
def test_searches_and_their_scores(f):
    pf = ParticleFilter(MODEL, 100)
    alone = if2(pf, DATA, {"f": f}, SD, 5, constraints=BOUNDS, rng=0)
    part = if2(pf, DATA, {"f": f}, SD, 2, constraints=BOUNDS, rng=RANK, comm=WORLD)
    for found in if2(pf, DATA, part, SD, 3, comm=WORLD), if2(pf, DATA, part, SD, 3):
        assert_array_equal(found.trace["sigma"], alone.trace["sigma"])
        assert_array_equal(found.log_likelihoods, alone.log_likelihoods)
    scores = evaluate(pf, DATA, alone, 2, rng=RANK, comm=WORLD)
    assert_array_equal(scores.replicates, evaluate(pf, DATA, alone, 2, rng=0).replicates)


def test_a_panel():
    short = clr.smc.Data(DATA.y[:7], DATA.times[:7] / 2, covariates=PUSH)
    pf, panel = ParticleFilter(MODEL, 100), clr.smc.Panel({"short": short, "long": DATA}, "sigma")
    arguments = pf, panel, {"f": [-0.1, -0.5, -0.9]}, {**SD, "f": 0.02}, 2
    alone, found = (
        if2(*arguments, constraints=BOUNDS, **options)
        for options in ({"rng": 0}, {"rng": RANK, "comm": WORLD})
    )
    assert_array_equal(found.trace["sigma"], alone.trace["sigma"])
    scores = evaluate(pf, panel, alone, 3, rng=RANK, comm=WORLD)
    assert_array_equal(scores.by_unit, evaluate(pf, panel, alone, 3, rng=0).by_unit)


@pytest.mark.filterwarnings("ignore:The (profile|interval|smooth)")
def test_a_profile():
    arguments = (
        ParticleFilter(MODEL, 100),
        DATA,
        "f",
        np.linspace(-3, 0, 7),
        {"sigma": [1, 3]},
        SD,
        3,
    )
    found = profile(*arguments, constraints=BOUNDS, rng=RANK, comm=WORLD)
    alone = profile(*arguments, constraints=BOUNDS, rng=0)
    assert_array_equal(found.to_frame(), alone.to_frame())
    assert_array_equal(found.interval, alone.interval)


def test_what_happens_on_one_rank_reaches_all():
    def interrupt(done, _):
        if RANK == LAST and done == 2:
            raise KeyboardInterrupt

    pf, start = ParticleFilter(MODEL, 100), {"f": [-0.1, -0.5, -0.9]}
    part = if2(pf, DATA, start, SD, 5, constraints=BOUNDS, rng=1, comm=WORLD, progress=interrupt)
    assert (part.interrupted, part.log_likelihoods.shape) == (True, (3, 2))
    whole = if2(pf, DATA, start, SD, 3, constraints=BOUNDS, rng=1)
    assert_array_equal(if2(pf, DATA, part, SD, 1, comm=WORLD).trace["sigma"], whole.trace["sigma"])
    with pytest.raises(ValueError, match="in search 2") as caught:
        if2(pf, DATA, {"sigma": [1, 1, -1]}, {"f": 0.01}, 2, comm=WORLD)
    assert caught.value.fit.log_likelihoods.shape == (3, 0)
    with pytest.raises(ValueError, match="in member 2"):
        evaluate(pf, DATA, {"sigma": [1, 1, -1]}, comm=WORLD)
    if SIZE > 1:
        other = clr.smc.Data(DATA.y, DATA.times + RANK, covariates=PUSH)
        with pytest.raises(ValueError, match="ranks differ"):
            evaluate(pf, other, comm=WORLD)


@pytest.mark.parametrize("replay", [False, True])
def test_one_filter_over_the_ranks_in_real_time(replay):
    shared = clr.distributed.ParticleFilter(MODEL, 300, WORLD, rng=1, replay=replay)
    alone = ParticleFilter(MODEL, 300, rng=1)
    assert shared.run(DATA).log_likelihood == alone.run(DATA).log_likelihood
    assert shared.step(1, time=39).log_likelihood == alone.step(1, time=39).log_likelihood

"""The filter over ranks, against the one on a single device."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sharding import LAST, RANK, SIZE, WORLD, Metered, even

import clresample as clr
from clresample import distributed

# It has a proposal, draws that vary in number, statistics and missing observations: all that a
# replay has to repeat.
MODEL = {
    "initial": "for (int k = 0; k < 5; k++) x[k] = normal();",
    "transition": "for (int k = 0; k < 5; k++) x[k] = rate * x[k] + normal();",
    "proposal": """const real z = normal();
        x[0] = 0.5 * y[0] + z;
        x[1] += gamma(0.7) - 0.7;
        return log_normal(x[0], rate * previous[0], 1) - log_normal(z, 0, 1);""",
    "log_likelihood": "return log_normal(y[0], x[0] + 0.3 * x[1], 1);",
    "statistics": "s[0] += x[0] + t;",
    "parameters": {"rate": 0.9},
    "n_states": 5,
    "n_statistics": 1,
}
SERIES = np.where(np.arange(30) % 7 == 3, np.nan, np.sin(np.arange(30)))


def assert_same(found, expected, n):
    assert_array_equal(found.particles, expected.particles[even(n)])
    assert_array_equal(found.log_weights, expected.log_weights[even(n)])
    assert_array_equal(found.stages, expected.stages)
    assert_array_equal(found.log_likelihoods, expected.log_likelihoods)
    for name in "mean", "var", "ess", "statistics":
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize(
    "scheme, threshold, n",
    [
        ("systematic", 1, 2003),
        ("stratified", 0.5, 700),
        ("multinomial", 0.7, 500),
        ("systematic", 1, 4),
        ("systematic", 0, 90),
    ],
)
def test_the_ranks_have_the_particles_of_one_device(scheme, threshold, n, replay):
    model = clr.smc.Model(**MODEL)
    found = distributed.ParticleFilter(model, n, WORLD, scheme, threshold, rng=3, replay=replay)
    expected = clr.smc.ParticleFilter(model, n, scheme, threshold, rng=3)
    assert_same(found.run(SERIES), expected.run(SERIES), n)
    for rate in 0.5, 0.2, 0.8, 0.9:  # a replay needs the parameters of the time
        model.update(rate=rate)
        assert found.step(rate).log_likelihood == expected.step(rate).log_likelihood
    assert_array_equal(found.particles.get(), expected.particles.get()[even(n)])


@pytest.mark.parametrize("replay", [False, True])
def test_float64_on_each_layout(layout, replay):
    model, options = clr.smc.StochasticVolatility(), {"threshold": 1, "rng": 1, "dtype": "f8"}
    found = distributed.ParticleFilter(model, 600, WORLD, replay=replay, **options).run(SERIES[:9])
    assert_same(found, clr.smc.ParticleFilter(model, 600, **options).run(SERIES[:9]), 600)


def test_a_run_takes_parameters_and_a_seed():
    model, change = clr.smc.Model(**MODEL), {"rate": 0.5}
    found = distributed.ParticleFilter(model, 700, WORLD, rng=1).run(SERIES, change, rng=5)
    assert_same(found, clr.smc.ParticleFilter(model, 700, rng=5).run(SERIES, change), 700)


def test_replay_sends_no_state_and_its_genealogy_stays_small():
    model, sent, n = clr.smc.Model(**MODEL), {}, 600
    for replay in False, True:
        comm = Metered(WORLD)
        particles = distributed.ParticleFilter(model, n, comm, threshold=1, rng=1, replay=replay)
        particles.run(np.sin(np.arange(150 if replay else 10)))
        sent[replay] = WORLD.allreduce(comm.rows[24])
    assert sent[True] == 0
    assert (sent[False] > 0) == (SIZE > 1)
    lineage = particles._state.generation.extra
    assert len(lineage.tree) < 75
    assert sum(len(level.numbers) for level in lineage.tree) < 20 * n / SIZE
    assert len(lineage.numbers) <= n / 8 / SIZE


def test_failures_reach_every_rank_and_lose_nothing():
    text = "return y[0] == 1 ? -INFINITY : x[0] == y[0] ? NAN : 0;"
    particles = distributed.ParticleFilter(
        clr.smc.Model("x[0] = normal();", "", text), 30, WORLD, rng=1
    )
    particles.step(0)
    only_on_last = WORLD.bcast(particles.particles.get()[-1], root=LAST)
    with pytest.raises(ValueError, match=f"On rank {LAST}: .*NaN.* time step 1"):
        particles.step(only_on_last)
    with pytest.raises(ValueError, match="vanished at time step 1"):
        particles.step(1)
    with pytest.raises(TypeError, match=f"On rank {LAST}"):
        particles.step("a" if RANK == LAST else 0)
    if SIZE > 1:
        with pytest.raises(ValueError, match="observation at time step 1 on rank 1"):
            particles.step(2 + RANK)
        with pytest.raises(ValueError, match="number of observations on rank 1"):
            particles.run(np.zeros(2 + RANK))
        with pytest.raises(ValueError, match=r"seed .* on rank 1"):
            distributed.ParticleFilter(particles.model, 30, WORLD, rng=RANK)
    assert particles.step(0).t == 1
    # Only the driver finds this slip, so the model can be made.
    model = clr.smc.Model("x[0] = vload4(0, x).q;" * (RANK == LAST), "", text)
    with pytest.raises(ValueError, match=f"On rank {LAST}: Line 1 of the initial"):
        distributed.ParticleFilter(model, 30, WORLD, rng=1)

"""What is particular to residual, SSP, killing, shuffling, the chains and `Categorical`."""

import math

import numpy as np
import pytest
import reference
from scipy import stats
from support import FALSE_ALARM, FixedBits, bell, holed, logs, means_agree, offspring, to_device

import clresample as clr

each_chain = pytest.mark.parametrize("kind", [clr.Metropolis, clr.Megopolis])


@pytest.mark.parametrize("name", ["residual", "ssp"])
@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_whole_means_leave_nothing_to_chance(name, word):
    for counts in np.ones(100_003, int), np.arange(3000) % 3, np.array([0, 7, 0, 1000]):
        weights = (counts * 3).astype(np.float32)
        found = clr.resample(weights, name, counts.sum(), rng=FixedBits(word))
        np.testing.assert_array_equal(offspring(found, len(counts)), counts)


def test_residual_copies_come_first_and_are_exact(layout):
    weights = holed(5000)
    integers = reference.integer_weights(weights)
    total = sum(integers)
    copies = np.repeat(np.arange(5000), [7001 * q // total for q in integers])
    found = clr.resample(weights, "residual", 7001, rng=1)
    np.testing.assert_array_equal(found[: len(copies)], copies)


def test_ssp_is_unbiased_and_negatively_associated_across_bouts():
    weights = bell(2600)
    mean = 2600 * weights.astype(float) / weights.sum(dtype=float)
    counts = offspring(clr.resample(np.tile(weights, (4000, 1)), "ssp", rng=1), 2600)
    assert means_agree(counts, mean, mean % 1 * (1 - mean % 1))
    bouts = np.arange(0, 2600, 512)
    assert means_agree(np.add.reduceat(counts, bouts, axis=1), np.add.reduceat(mean, bouts))
    assert counts[:, ::2].sum(axis=1).var() < (mean % 1 * (1 - mean % 1))[::2].sum()


def test_killing_keeps_particles_in_their_slots():
    weights = np.array([1, 0.5, 0, 0.25], np.float32)
    stayed = clr.resample(np.tile(weights, (20_000, 1)), "killing", rng=1) == np.arange(4)
    assert stayed[:, 0].all()
    assert means_agree(stayed, weights + (1 - weights) * weights / weights.sum())


def test_shuffling_cures_periodic_weights():
    def error(scheme, n):
        weights = np.tile(np.float32([1, 3]), (200, n // 2))
        return np.std((clr.resample(weights, scheme, rng=1) % 2).mean(axis=1) - 0.75)

    assert error(clr.Systematic(), 2**14) > 0.2
    assert (
        error(clr.Systematic(shuffle=True), 2**14) < 0.2 * error(clr.Systematic(True), 2**8) < 0.01
    )


def test_the_shuffle_is_uniform():
    orders = clr.resample(np.ones((48_000, 4), np.float32), clr.Systematic(shuffle=True), rng=1)
    _, counts = np.unique(orders, axis=0, return_counts=True)
    assert len(counts) == 24
    assert stats.chisquare(counts).pvalue > FALSE_ALARM


def chain_law(w, steps):
    moves = np.minimum(1, w / w[:, None]) / len(w)
    return np.linalg.matrix_power(moves + np.diag(1 - moves.sum(axis=1)), steps)


@each_chain
def test_bias_is_under_its_bound_and_falls_with_the_steps(kind):
    w = np.array([1, 2, 20, 1, 3, 1, 1], np.float32)
    biases = []
    for steps in 1, 4, 9:
        found = clr.resample(np.tile(w, (20_000, 1)), kind(steps), rng=steps)
        chosen = found[..., None] == np.arange(7)
        assert means_agree(chosen, chain_law(w.astype(float), steps))
        biases.append(abs(chosen.mean(axis=(0, 1)) - w / w.sum()).sum() / 2)
        assert biases[-1] < (1 - w.mean() / w.max()) ** steps
    assert biases == sorted(biases, reverse=True)


@each_chain
@pytest.mark.parametrize("tolerance", [0.3, 0.01, 1e-9])
def test_steps_follow_from_the_tolerance(kind, tolerance):
    w = bell(1000)
    steps = math.ceil(math.log(tolerance) / math.log(1 - w.mean() / w.max()))
    derived = clr.resample(w, kind(tolerance=tolerance), rng=1)
    np.testing.assert_array_equal(derived, clr.resample(w, kind(steps), rng=1))
    assert np.any(derived != clr.resample(w, kind(steps + 1), rng=1))


def test_one_particle_in_a_million(layout):
    weights = np.zeros(2**20, np.float32)
    weights[12345] = 1
    assert np.all(clr.resample(weights, "rejection") == 12345)
    for name in "metropolis", "megopolis":
        with pytest.raises(ValueError, match=r"too uneven.*index 12345.*'systematic'"):
            clr.resample(weights, name)
        assert np.all(clr.resample(to_device(weights), name, check=False).get() == 12345)


def test_rejection_stays_unbiased_past_its_cap():
    weights = np.tile(np.float32([1, 0, 2, 5]), (20_000, 1))
    for bound in 200.0, 1e30:
        counts = offspring(clr.resample(weights, clr.Rejection(bound), rng=1), 4)
        assert means_agree(counts, [0.5, 0, 1, 2.5])


@pytest.mark.parametrize("size", [None, 3])
def test_a_bound_that_is_exceeded(layout, size):
    weights = np.full((2, 5000), 0.1, np.float32)
    clr.resample(weights, clr.Rejection(0.1), size)
    weights[1, 4000] = np.nextafter(weights[0, 0], 1, dtype=np.float32)
    with pytest.raises(ValueError, match=r"index 4000 of row 1 .* exceeds max_weight=0.1"):
        clr.resample(weights, clr.Rejection(0.1), size)


@pytest.mark.parametrize("shift", [-3.0, 0.0, 3.0])
def test_a_bound_on_log_weights(shift, modest_queue):
    log_weights = logs(np.array([0.5, 1, 0, 0.25])) + shift
    expected = clr.resample(log_weights, "rejection", 99, log=True, rng=1)
    found = clr.resample(log_weights, clr.Rejection(shift), 99, log=True, rng=1)
    np.testing.assert_array_equal(found, expected)
    for queue in None, modest_queue:
        with pytest.raises(ValueError, match=r"index 1 .* exceeds"):
            clr.resample(log_weights, clr.Rejection(shift - 1e-9), log=True, queue=queue)


@pytest.mark.parametrize(
    ("make", "error"),
    [
        (lambda: clr.Metropolis(steps=0), ValueError),
        (lambda: clr.Metropolis(steps=2.5), TypeError),
        (lambda: clr.Megopolis(steps=2**40), ValueError),
        (lambda: clr.Megopolis(tolerance=0), ValueError),
        (lambda: clr.Metropolis(tolerance=np.nan), ValueError),
        (lambda: clr.Rejection(np.inf), ValueError),
        (lambda: clr.Rejection("1"), TypeError),
        (lambda: clr.resample([1.0], clr.Rejection(0)), ValueError),
        (lambda: clr.Systematic(shuffle="yes"), TypeError),
    ],
)
def test_bad_options(make, error):
    with pytest.raises(error, match=r"steps|tolerance|max_weight|shuffle"):
        make()


def test_categorical(layout):
    weights = holed((2, 3000))
    table = clr.Categorical(weights)
    expected = clr.resample(weights, clr.Multinomial(sorted=False), 60_000, rng=1)
    weights[:] = np.nan
    np.testing.assert_array_equal(table.sample(60_000, rng=1), expected)
    np.testing.assert_array_equal(table.sample((3, 20_000), 1), expected.reshape(2, 3, -1))
    assert table.sample(0).shape == (2, 0)
    on_device = clr.Categorical(to_device(np.float32([-np.inf, -5])), log=True)
    assert on_device.sample(3).get().tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="NaN"):
        clr.Categorical(weights)

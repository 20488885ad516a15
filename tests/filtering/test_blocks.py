"""Models with units, and the block filter."""

import copy
import pickle

import numpy as np
import pandas as pd
import pyopencl as cl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference_filters import block_filter, kalman, scalar_likelihood
from scipy import stats

import clresample as clr
from clresample._runtime.queues import runtime_for
from clresample.smc import Data, Model, Panel, ParticleFilter, WeightsVanished
from clresample.smc._filtering import groups
from clresample.smc._filtering.blocks import BlockStepper
from clresample.smc._filtering.stepper import Settings
from clresample.smc._models import pace, propagator
from clresample.smc.functions import log_normal

UNITS, UNEVEN = 6, [[4], [0, 1, 5], [2, 3]]
GAPS = abs(np.arange(UNITS)[:, None] - np.arange(UNITS))
MIXING = 0.4 ** np.minimum(GAPS, UNITS - GAPS)
# Brownian motion round a circle (Ionides, Asfaw, Park and King 2023).
CIRCLE = Model(
    lambda: {},
    lambda rng, z, mixing: {"z": z + mixing @ rng.standard_normal(UNITS)},
    lambda y, z: log_normal(y, z, 1),
    {"mixing": MIXING},
    states={"z": UNITS},
    units=UNITS,
    observe_initial=False,
)
NOISE = np.random.default_rng(1).standard_normal((2, 12, UNITS))
Y = (NOISE[0] @ MIXING).cumsum(axis=0) + NOISE[1]
GAPPED = Y.copy()
GAPPED[2, 1] = GAPPED[4] = GAPPED[7, 2:4] = np.nan


def exact(y):
    step, one = MIXING @ MIXING.T, np.eye(UNITS)
    return kalman(y, one, step, one, one, np.zeros(UNITS), step)


def test_without_blocks_the_terms_are_summed():
    total, means, _ = exact(Y)
    result = ParticleFilter(CIRCLE, 2**18, rng=1).run(Y)
    assert result.log_likelihood == pytest.approx(total, abs=0.3)
    assert_allclose(result.mean, means, atol=0.1)
    assert result.block_ess is result.block_conditional_log_likelihoods is None


@pytest.mark.parametrize("blocks", [UNEVEN, [[0, 1], [2, 3], [4, 5]]])
def test_against_a_block_filter_in_numpy(blocks):
    n, rng = 100_000, np.random.default_rng(2)
    terms, means = block_filter(
        rng,
        np.zeros((n, UNITS)),
        lambda rng, x: x + rng.standard_normal(x.shape) @ MIXING,
        stats.norm.logpdf,
        GAPPED,
        blocks,
    )
    result = ParticleFilter(CIRCLE, n, rng=1, blocks=blocks).run(GAPPED)
    assert_allclose(result.block_conditional_log_likelihoods, terms, atol=0.1)
    assert result.log_likelihood == pytest.approx(terms.sum(), abs=0.25)
    assert_allclose(result.log_likelihoods, terms.sum(axis=1).cumsum(), atol=0.25)
    assert_allclose(result.mean, means, atol=0.07)
    assert_array_equal(result.block_ess[4], n)
    assert_array_equal(result.ess, result.block_ess.min(axis=1))


@pytest.mark.parametrize("threshold", [0.5, 1])
def test_one_block_is_the_plain_filter(threshold):
    plain, whole = (
        ParticleFilter(CIRCLE, 500, threshold=threshold, rng=1, blocks=each)
        for each in (None, UNITS)
    )
    expected, found = plain.run(GAPPED), whole.run(GAPPED)
    assert_array_equal(found.particles, expected.particles)
    assert_array_equal(found.block_ess[:, 0], expected.ess)
    assert_allclose(found.block_conditional_log_likelihoods.cumsum(), expected.log_likelihoods)
    step = whole.step(Y[0])
    assert step.block_conditional_log_likelihoods == pytest.approx(
        plain.step(Y[0]).log_likelihood - expected.log_likelihood
    )


@pytest.mark.core
def test_the_blocks_kernels_give_the_plain_filters_bits_for_one_block(layout, monkeypatch):
    options = {"threshold": 1, "rng": 1, "quantiles": (0.2, 0.9)}
    expected = ParticleFilter(CIRCLE, 300, **options).run(GAPPED)
    monkeypatch.setattr(Settings, "by_blocks", True)
    pf = ParticleFilter(CIRCLE, 300, blocks=UNITS, **options)
    assert isinstance(pf._stepper, BlockStepper)
    found = pf.run(GAPPED)
    for name in "log_likelihoods", "ess", "quantiles":
        assert_array_equal(getattr(found, name), getattr(expected, name), name)
    assert_allclose([found.mean, found.var], [expected.mean, expected.var], 1e-4, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme, dtype", [("systematic", "f4"), ("multinomial", "f8"), ("residual", "f4")]
)
def test_both_layouts_give_the_same_bits(scheme, dtype, monkeypatch):
    found = []
    for layout in "cpu", "gpu":
        monkeypatch.setenv("CLRESAMPLE_LAYOUT", layout)
        pf = ParticleFilter(CIRCLE, 1301, scheme, rng=1, dtype=dtype, blocks=UNEVEN, quantiles=0.3)
        found.append(pf.run_batch(GAPPED, size=2))
    for name in "particles", "block_ess", "block_conditional_log_likelihoods", "quantiles":
        assert_array_equal(*(getattr(each, name) for each in found), name)


def test_uncoupled_units_give_the_panels_likelihood():
    f, y = np.linspace(0.1, 0.9, UNITS), GAPPED / 3
    texts = (
        "x[{0}] = normal();",
        "x[{0}] = f{1} * x[{0}] + normal();",
        "log_normal(y[{0}], x[{0}], 1);",
    )
    each = f"for (int u = 0; u < {UNITS}; u++) "
    first, step, density = (text.format("u", "[u]") for text in texts)
    joint = Model(each + first, each + step, f"{each}terms[u] = {density}", {"f": f}, units=UNITS)
    first, step, density = (text.format(0, "") for text in texts)
    panel = Panel(dict(enumerate(y.T)), {"f": f})
    single = ParticleFilter(Model(first, step, f"return {density}", {"f": 0}), 50_000, rng=1)
    expected = [scalar_likelihood(y[:, u], f[u], 1, 1) for u in range(UNITS)]
    result = ParticleFilter(joint, 50_000, rng=1, blocks=1).run(y)
    assert_allclose(result.block_conditional_log_likelihoods.sum(axis=0), expected, atol=0.06)
    assert single.log_likelihood(panel) == pytest.approx(result.log_likelihood, abs=0.15)


# Only a unit whose `a` is its observation has weight, and its `b` shows whose child it is.
MARKED = Model(
    lambda rng: {"a": (a := rng.integers(0, 3, 5)), "b": np.stack([10 * a, -a], axis=1)},
    lambda a: {"a": a},
    lambda a, seen: np.where(a == seen, 0, -np.inf),
    states={"a": 5, "b": (5, 2)},
    observed={"seen": 5},
    units=5,
)


@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("scheme", ["stratified", clr.Multinomial(sorted=False), "butterfly"])
def test_every_state_of_a_unit_follows_its_block(scheme):
    seen = np.array([2, 0, 1, 1, 2])
    pf = ParticleFilter(MARKED, 700, scheme, rng=1, blocks=[[0, 3], [1], [2, 4]], quantiles=[0, 1])
    result, expected = pf.run([seen] * 2), np.r_[seen, np.c_[10 * seen, -seen].ravel()]
    for found in result.particles, result.quantiles, pf.particles.get(), pf.forecast(1, 9)[0]:
        assert np.all(found == expected)
    assert_allclose(result.mean, [expected] * 2, atol=1e-5)
    assert_allclose(result.log_weights, -np.log(700))
    assert_allclose(np.exp(result.block_conditional_log_likelihoods[0]), [1 / 9, 1 / 3, 1 / 9], 0.3)
    assert_array_equal(result.block_conditional_log_likelihoods[1], 0)


@given(st.integers(1, 3000), st.integers(1, 12))
def test_steps_a_run_a_likelihood_and_a_copy_agree(n, steps):
    stepped, whole, bare = (ParticleFilter(CIRCLE, n, rng=1, blocks=UNEVEN) for _ in range(3))
    result, taken = whole.run(GAPPED[:steps]), [stepped.step(y) for y in GAPPED[:steps]]
    assert [each.log_likelihood for each in taken] == list(result.log_likelihoods)
    for name in "mean", "ess", "block_ess", "block_conditional_log_likelihoods":
        assert_array_equal([getattr(each, name) for each in taken], getattr(result, name))
    assert bare.log_likelihood(GAPPED[:steps]) == result.log_likelihood
    twins = copy.copy(whole), pickle.loads(pickle.dumps(stepped)), whole
    assert len({each.step(Y[0]).log_likelihood for each in twins}) == 1


def test_a_member_depends_on_no_split(monkeypatch):
    pf, mixing = ParticleFilter(CIRCLE, 200, blocks=2), np.multiply.outer([1, 0.5, 1, 2, 1], MIXING)
    whole = pf.run_batch(GAPPED, {"mixing": mixing}, rng=1)
    assert whole.block_ess.shape == (5, 12, 3)
    assert len(set(whole.log_likelihood)) == 5
    monkeypatch.setattr(groups, "_group_size", lambda *_: 2)
    monkeypatch.setattr(BlockStepper, "steps_per_wait", lambda *_: 5)
    assert_array_equal(pf.log_likelihood(GAPPED, {"mixing": mixing}, rng=1), whole.log_likelihood)


def test_launches_do_not_grow_with_the_blocks(queue, monkeypatch):
    monkeypatch.setattr(runtime_for(queue), "runs_in_caller", False)
    for module in pace, propagator:  # so that no clock cuts a launch
        monkeypatch.setattr(module, "LAUNCH_SECONDS", 1e3)
    counts, enqueue = [], cl.enqueue_nd_range_kernel
    for size in 3, 1:
        pf = ParticleFilter(CIRCLE, 100, blocks=size)
        pf.run(Y)
        counts.append(0)
        with monkeypatch.context() as patch:

            def counted(*arguments, **options):
                counts[-1] += 1
                return enqueue(*arguments, **options)

            patch.setattr(cl, "enqueue_nd_range_kernel", counted)
            pf.run(Y)
    assert 2 * len(Y) < counts[0] == counts[1] <= 3 * len(Y) + 2


@pytest.mark.parametrize("partial, terms", [(False, [[3, 0], [0, 0]]), (True, [[3, 4], [0, 6]])])
def test_a_missing_unit_adds_nothing_in_real_time(partial, terms):
    model = Model(
        lambda: {},
        lambda clock, dt, rate: {"clock": clock + rate * dt},
        lambda a, b: np.nansum(a, axis=1) + np.nan_to_num(b),
        states={"clock": 2},
        observed={"a": (2, 2), "b": 2},
        inputs={"rate": 2},
        units=2,
        partial=partial,
        dt=0.5,
    )
    nan = np.nan
    y = {"a": [[[1, 1], [4, nan]], [[nan, nan], [nan, nan]]], "b": [[1, nan], [nan, 6]]}
    data = Data(y, [1.5, 4], t0=0, inputs={"rate": [[1, 2], [1, 2]]})
    with pytest.warns(match="NaN in part") if not partial else np.errstate():
        result = ParticleFilter(model, 40, blocks=1).run(data)
    assert_allclose(result.block_conditional_log_likelihoods, terms)
    assert_allclose(result.mean, [[1.5, 3], [4, 8]])


@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("jump", ["", "goto next; next:;"], ids=["vectors", "verbatim"])
def test_snippets_give_terms(jump):
    text = f"{jump} for (int u = 0; u < 3; u++) if (y[u] != 9) terms[u] = y[u] * x[2 * u + 1];"
    model = Model("for (int k = 0; k < 6; k++) x[k] = k;", "", text, n_states=6, units=3)
    pf = ParticleFilter(model, 50, blocks=2)
    assert_allclose(pf.step([1, np.nan, 2]).block_conditional_log_likelihoods, [1, 10])
    with pytest.raises(ValueError, match=r"NaN or \+inf at time step 1 in unit 2\."):
        pf.step([1, 1, 9])


def test_a_fault_fails_a_block_filter_too(layout):
    text = "for (int u = 0; u < 2; u++) terms[u] = 0 * table[(int)y[u]];"
    pf = ParticleFilter(Model("", "", text, {"table": [1, 2]}, units=2), 50, blocks=1)
    with pytest.raises(IndexError, match="time step 1"):
        pf.run([[0, 1], [0, 2]])


def test_vanished_weights_name_their_units():
    y = [[1] * 5, [1, 1, 1, 7, 1], [1] * 5]
    with pytest.raises(WeightsVanished, match="step 1 in the block of units 2, 3:"):
        ParticleFilter(MARKED, 300, rng=1, blocks=2).run(y)
    totals = ParticleFilter(MARKED, 300, rng=1, blocks=2).log_likelihood([y, [[1] * 5] * 3])
    assert totals[0] == -np.inf < totals[1]
    towns = pd.Series([1.0, 2], ["Hull", "York"])
    model = Model(
        lambda: 0 * np.ones(2), lambda x: x, lambda y, a: np.log(y * a), {"a": towns}, units=2
    )
    with pytest.raises(WeightsVanished, match="in unit 'York':"):
        ParticleFilter(model, 9, blocks=[["York"], ["Hull"]]).run(
            pd.DataFrame({"York": [0], "Hull": [1]})
        )


def test_paths_come_from_a_filter_without_blocks():
    model = Model(
        "x[0] = normal(); x[1] = normal();",
        "x[0] += normal(); x[1] += normal();",
        "for (int u = 0; u < 2; u++) terms[u] = log_normal(y[u], x[u] + 0 * previous[u], 0.1);",
        log_transition="return -0.5 * (pow(x[0] - previous[0], 2) + pow(x[1] - previous[1], 2));",
        units=2,
    )
    y = NOISE[0, :4, :2]
    assert_allclose(ParticleFilter(model, 20_000, rng=1).smooth(y, 100).mean(axis=0), y, atol=0.15)
    pf = ParticleFilter(model, 9, blocks=1)
    for refused in lambda: pf.smooth(y, 1), lambda: pf.conditional_path(y, y):
        with pytest.raises(ValueError, match="A block filter has no paths"):
            refused()


def two_units(density="terms[0] = terms[1] = 0;", **options):
    return Model("", "", density, units=2, **options)


@pytest.mark.parametrize(
    "make, complaint",
    [
        (lambda: ParticleFilter(CIRCLE, 9, blocks=[[0, 1, 2], [2, 3, 4, 5]]), "unit 2 twice"),
        (lambda: ParticleFilter(CIRCLE, 9, blocks=[[0, 1, 2], [3]]), "leaves out units 4, 5"),
        (lambda: ParticleFilter(CIRCLE, 9, blocks=[range(7)]), "the unit 6. .* from 0 to 5"),
        (lambda: ParticleFilter(CIRCLE, 9, blocks=[range(6), []]), "Block 1 is empty"),
        (lambda: ParticleFilter(CIRCLE, 9, blocks=[3, 3]), "list of units"),
        (lambda: ParticleFilter(CIRCLE, 9, blocks=0), "at least 1 unit"),
        (lambda: ParticleFilter(CIRCLE, 9, blocks=clr.Blocks()), "`clr.Blocks` is another thing"),
        (lambda: ParticleFilter(CIRCLE, 9, blocks=2, genealogy=True), "has no paths"),
        (lambda: ParticleFilter(CIRCLE, 9, clr.Blocks(), blocks=2), "every block in full"),
        (lambda: ParticleFilter(two_units(proposal="return 0;"), 9, blocks=1), "one log ratio"),
        (lambda: ParticleFilter(clr.smc.StochasticVolatility(), 9, blocks=1), "has none"),
        (lambda: two_units(states={"S": 2, "N": ()}), r"N has shape \(\).*first axis of units"),
        (lambda: two_units(observed={"cases": (3, 2)}), "cases has shape"),
        (lambda: two_units(n_states=3), "cannot share evenly"),
        (lambda: two_units("return 0;"), r"must set terms\[u\]"),
        (lambda: two_units(lambda x: x.sum()), r"for each unit, in shape \(2,\)"),
        (lambda: two_units(parameters={"terms": 1}), "Rename that parameter"),
    ],
)
def test_refusals(make, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        make()


def test_a_threshold_is_not_silently_ignored():
    with pytest.warns(match="resamples at every step"):
        pf = ParticleFilter(CIRCLE, 9, threshold=0, blocks=2)
    assert pf.run(Y).stages.all()


@pytest.mark.parametrize("units", [8, 40])  # whose loops are unrolled, and rolled
def test_the_terms_of_few_units_and_of_many(layout, units):
    model = Model("", "", f"for (int u = 0; u < {units}; u++) terms[u] = y[u];", units=units)
    y = np.arange(2.0 * units).reshape(2, units)
    y[0, 3] = y[1, -2:] = np.nan
    found = ParticleFilter(model, 16, blocks=2).run(y).block_conditional_log_likelihoods
    assert_allclose(found, np.nansum(y.reshape(2, -1, 2), axis=2), atol=1e-5)

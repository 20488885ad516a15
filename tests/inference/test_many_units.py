"""Inference on panels and on block filters, against the Kalman filter."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference_filters import scalar_likelihood
from scipy import optimize, stats
from support import ROOT

import clresample as clr
from clresample._runtime.commands import Commands
from clresample._runtime.queues import runtime_for
from clresample.smc import Model, Panel, ParticleFilter, evaluate, if2, profile
from clresample.smc._filtering import groups
from clresample.smc.functions import log_normal

UNITS, STEPS = 4, 40
PARTS = (
    lambda rng, x: rng.standard_normal(len(x)),
    lambda rng, x, f: f * x + rng.standard_normal(len(x)),
)
SINGLE = Model(
    *PARTS, lambda y, x, level: log_normal(y, x + level, 1).sum(), {"f": 0.5, "level": 0.0}
)
JOINT = Model(
    *PARTS,
    lambda y, x, level: log_normal(y, x + level, 1),
    {"f": np.full(UNITS, 0.5), "level": np.zeros(UNITS)},
    units=UNITS,
)
NOISE = np.random.default_rng(3).standard_normal((2, STEPS, UNITS))
Y = np.linalg.solve(np.eye(STEPS) - 0.6 * np.eye(STEPS, k=-1), NOISE[0]) + NOISE[1] + [-2, 0, 1, 3]
Y[25:, 1] = np.nan
PANEL = Panel({name: y[~np.isnan(y)] for name, y in zip("abcd", Y.T, strict=True)}, ["level"])
SD, BOUNDS = {"level": 0.1, "f": 0.05}, {"f": (-1, 1)}


def exact(f, levels):
    return sum(scalar_likelihood(y - level, f, 1, 1) for y, level in zip(Y.T, levels, strict=True))


def maximum(with_held=lambda x: x):
    return optimize.minimize(lambda x: -exact((v := with_held(x))[0], v[1:]), [0.5, 0, 0, 0, 0])


@pytest.fixture(scope="module")
def best():
    return maximum()


def searches(kind, n, start, iterations, **options):
    options = {"constraints": BOUNDS, "rng": 1, **options}
    if kind == "panel":
        return if2(ParticleFilter(SINGLE, n), PANEL, start, SD, iterations, **options)
    if isinstance(start, dict):
        start = {**start, "f": np.multiply.outer(start["f"], np.ones(UNITS))}
    pf = ParticleFilter(JOINT, n, blocks=1)
    return if2(pf, Y, start, SD, iterations, specific=["level"], **options)


@pytest.mark.parametrize("kind", ["panel", "blocks"])
def test_searches_find_the_maximum(kind, best):
    fit = searches(kind, 1000, {"f": [-0.5, 0.9]}, 80, cooling=0.2)
    f, levels = fit.parameters["f"], fit.parameters["level"]
    assert levels.shape == (2, UNITS)
    if kind == "blocks":
        assert np.all(f == f[:, :1])
        f = f[:, 0]
    # The iterated block filter weighs the units' evidence on f unevenly, which costs 0.2 here.
    reached = [exact(*each) for each in zip(f, levels, strict=True)]
    assert_allclose(reached, -best.fun, atol=0.3 if kind == "panel" else 0.6)
    pf, y = (
        (ParticleFilter(SINGLE, 5000), PANEL)
        if kind == "panel"
        else (ParticleFilter(JOINT, 5000, blocks=1), Y)
    )
    assert_allclose(evaluate(pf, y, fit, rng=1).log_likelihood, reached, atol=0.3)


@pytest.mark.parametrize("kind", ["panel", "blocks"])
def test_a_search_goes_on_and_depends_on_no_split(kind, monkeypatch):
    whole = searches(kind, 70, {"f": [0.1, 0.2, 0.3]}, 3)
    monkeypatch.setattr(groups, "_group_size", lambda *_: 2)
    part = pickle.loads(pickle.dumps(searches(kind, 70, {"f": [0.1, 0.2, 0.3]}, 2)))
    rest = searches(kind, 70, part, 1)
    assert_array_equal(rest.log_likelihoods, whole.log_likelihoods)
    assert_array_equal(rest.trace["level"], whole.trace["level"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["panel", "blocks"])
def test_both_layouts_give_the_same_search(kind, monkeypatch):
    expected = searches(kind, 70, {"f": 0.1}, 2).log_likelihoods
    monkeypatch.setenv("CLRESAMPLE_LAYOUT", "gpu")
    assert_array_equal(searches(kind, 70, {"f": 0.1}, 2).log_likelihoods, expected)


def test_a_units_parameters_are_not_resampled_in_another():
    """The second unit leaves one particle. The first has no say, and so keeps all of its own."""
    model = Model(
        "x[0] = normal();", "", "return -y[0] * x[0] * x[0] + 0 * own * all;", {"own": 0, "all": 0}
    )
    panel = Panel({"quiet": [0.0], "sharp": [2.0**40]}, ["own"])
    fit = if2(ParticleFilter(model, 300), panel, {}, {"own": 1, "all": 1}, 1, rng=1)
    swarm = fit.__getstate__()["extras"]["swarm"]
    assert [len(set(each)) for each in (*swarm["own"][0], *swarm["all"][0])] == [300, 1, 1]


def test_one_program_serves_any_number_of_units_and_the_swarm_stays(queue, monkeypatch):
    pf, built = ParticleFilter(SINGLE, 5000), runtime_for(queue).builder._built
    if2(pf, PANEL, {}, SD, 1)
    before, sizes, download, upload = set(built), [], Commands.download, Commands.upload
    monkeypatch.setattr(
        Commands, "download", lambda c, a, *x: sizes.append(a.size) or download(c, a, *x)
    )
    monkeypatch.setattr(
        Commands, "upload", lambda c, a, *x: sizes.append(a.size) or upload(c, a, *x)
    )
    if2(pf, Panel({k: Y[: 2 + k, 0] for k in range(9)}, ["level"]), {}, SD, 3)
    assert set(built) <= before
    assert sum(size >= 5000 for size in sizes) == 2  # the first swarm, and the last


def test_shared_copies_are_pulled_by_a_tenth(layout):
    model = Model(
        lambda x: x,
        lambda x: x,
        lambda a, b: -a * a - b[:, 1] ** 2,
        {"a": np.ones(3), "b": np.ones((3, 2))},
        units=3,
    )
    a, b = np.array([1.0, 2, 6]), np.array([[0.0, 3], [9, 0], [0, 0]])
    pf = ParticleFilter(model, 9, blocks=2)
    for specific, pulls in ((), 0.9), (["b"], 1):
        fit = if2(pf, np.zeros((2, 3)), {"a": a, "b": b}, {"a": 0, "b": 0}, 2, specific=specific)
        squares = [30 + 14 * 0.81**k + 6 * pulls ** (2 * k) for k in range(4)]
        assert_allclose(-fit.log_likelihoods, np.reshape(squares, (2, 2)).sum(axis=1), 1e-5)
        assert_allclose(fit.parameters["a"], 3, 1e-6)
        assert_allclose(fit.parameters["b"], b if specific else [[3, 1]] * 3, atol=1e-5)


@pytest.mark.parametrize("kind", ["panel", "blocks"])
@pytest.mark.parametrize("is_specific", [False, True])
@pytest.mark.filterwarnings("ignore:The (profile|interval|smooth)")
def test_profiles(kind, is_specific):
    grid, place = (np.linspace(0, 2, 5), 3) if is_specific else (np.linspace(0.3, 0.8, 5), 0)
    expected = [-maximum(lambda x, v=v: np.where(np.arange(5) == place, v, x)).fun for v in grid]
    pf, y, unit, options = ParticleFilter(SINGLE, 700, rng=1), PANEL, "c", {}
    if kind == "blocks":
        pf, y, unit = ParticleFilter(JOINT, 700, rng=1, blocks=1), Y, 2
        options = {"specific": "level"}
    name = ("level", unit) if is_specific else "f"
    found = profile(pf, y, name, grid, {}, SD, 50, constraints=BOUNDS, cooling=0.1, **options)
    assert_allclose(found.log_likelihoods, expected, atol=0.8)
    assert found.name == (f"level[{unit}]" if is_specific else "f")
    held = (
        found.parameters["level"][:, 2]
        if is_specific
        else found.parameters["f"].reshape(5, -1)[:, -1]
    )
    assert_array_equal(held, grid)


def levels_posterior():
    """With f fixed, each level's likelihood is normal. Return their means, sds and integrals."""
    low, middle, high = np.array(
        [[scalar_likelihood(y - x, 0.5, 1, 1) for y in Y.T] for x in (-1, 0, 1)]
    )
    precision = 2 * middle - low - high
    mean = (high - low) / 2 / precision
    return (
        mean,
        precision**-0.5,
        middle + precision * mean**2 / 2 + np.log(2 * np.pi / precision) / 2,
    )


def test_standard_errors_and_samplers_on_a_panel():
    mean, sd, integrals = levels_posterior()
    pf = ParticleFilter(SINGLE, 1000, rng=1)
    assert_allclose(clr.smc.standard_errors(pf, PANEL, {"level": mean}).se["level"], sd, 0.2)
    pf = ParticleFilter(SINGLE, 300, rng=1)
    chain = clr.smc.pmmh(
        pf, PANEL, lambda _: 0, {"level": dict(zip("dcba", mean[::-1], strict=True))}, 1500
    )
    assert_allclose(chain.samples["level"].mean(axis=(0, 1)), mean, atol=0.12)
    assert_allclose(chain.samples["level"].std(axis=(0, 1)), sd, 0.2)
    prior = stats.norm(0, 3)
    draws = {"level": prior.rvs((200, UNITS), random_state=1)}
    found = clr.smc.tempering(pf, PANEL, lambda x: prior.logpdf(x["level"]).sum(axis=1), draws)
    evidence = integrals + stats.norm.logpdf(mean, 0, np.hypot(sd, 3))
    assert found.log_evidence == pytest.approx(evidence.sum(), abs=0.7)
    other = Panel({name: PANEL[name] for name in "bacd"}, ["level"])
    with pytest.raises(ValueError, match="other observations"):
        clr.smc.pmmh(pf, other, lambda _: 0, chain, 1)


@pytest.mark.parametrize("constraint", ["simplex", "covariance"])
def test_a_constraint_holds_in_each_unit(constraint):
    first = np.full((2, 2), 0.5) + (constraint == "covariance") * np.eye(2)
    model = Model(lambda: 0, lambda x: x, lambda y, m: -50 * (m[0, 0] - y[0]) ** 2, {"m": first})
    panel, pf = Panel({"a": [0.2] * 9, "b": [0.7] * 5}, "m"), ParticleFilter(model, 300, rng=1)
    found = if2(pf, panel, {}, {"m": 0.1}, 30, constraints={"m": constraint}).parameters["m"]
    assert_allclose(found[:, 0, 0], [0.2, 0.7], atol=0.05)
    assert_allclose(
        *((found.sum(axis=2), 1) if constraint == "simplex" else (found, found.swapaxes(1, 2)))
    )


def test_a_search_names_the_unit_that_it_cannot_explain():
    model = Model("", "", "return log(y[0]) - a * a;", {"a": 0})
    with pytest.warns(match="vanished at some times in the unit 'b'"):
        fit = if2(
            ParticleFilter(model, 9), Panel({"a": [1], "b": [1, 0, 0], "c": [1]}), {}, {"a": 1}, 1
        )
    assert fit.failures.tolist() == [2]


def test_refusals():
    plain, blocks = ParticleFilter(SINGLE, 9), ParticleFilter(JOINT, 9, blocks=2)
    fit, swapped = if2(plain, PANEL, {}, SD, 1), Panel({k: PANEL[k] for k in "badc"}, ["level"])
    scalar = Model(lambda x: x, lambda x: x, lambda x, a: x + a, {"a": 0}, units=UNITS)
    for call, complaint in [
        (
            lambda: if2(ParticleFilter(scalar, 9, blocks=1), Y, {}, {"a": 1}, 1),
            "first axis of units",
        ),
        (lambda: if2(blocks, Y, {}, SD, 1, specific=["rho"]), "specific has 'rho'"),
        (lambda: if2(plain, Y[:, 0], {}, SD, 1, specific=["f"]), "for a filter with blocks"),
        (lambda: if2(blocks, Panel({"a": Y}), {}, SD, 1), "not both"),
        (lambda: if2(plain, swapped, fit, SD, 1), "for each of the units"),
        (lambda: evaluate(plain, PANEL["a"], fit), "have no units"),
        (lambda: profile(plain, PANEL, "level", [0], {}, SD, 1), r"as in \('level', 'a'\)"),
        (lambda: profile(plain, PANEL, ("f", "a"), [0], {}, SD, 1), "f is shared"),
        (lambda: profile(plain, PANEL, ("level", "z"), [0], {}, SD, 1), "lacks the unit 'z'"),
        (lambda: clr.smc.pmmh(plain, PANEL, lambda _: 0, {"f": 0}, 1, paths=True), "one series"),
        (lambda: clr.smc.standard_errors(blocks, Y, if2(blocks, Y, {}, SD, 1)), "by `profile`"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            call()


def test_what_was_stored_goes_on():
    stored = pickle.loads((ROOT / "tests/data/units-v1.pickle").read_bytes())
    panel, pf, result = stored["panel"], stored["filter"], stored["result"]
    assert (panel.units, panel.specific["level"].tolist()) == (("a", "b"), [-2, 1])
    single = ParticleFilter(SINGLE, 20_000, rng=1)
    assert_allclose(evaluate(single, panel).by_unit, stored["evaluation"].by_unit, atol=0.05)
    assert if2(single, panel, stored["fit"], SD, 1).trace["level"].shape == (4, 2)
    assert result.block_ess.shape == (5, 2)
    assert_array_equal(pf.particles.get(), result.particles)
    expected = ParticleFilter(pf.model, 20_000, rng=1, blocks=[[0, 3], [1, 2]]).run(Y[:6])
    assert_allclose(pf.step(Y[5]).block_ess / 500, expected.block_ess[-1] / 20_000, atol=0.1)
    assert if2(pf, Y, stored["block fit"], SD, 1).parameters["level"].std() > 0

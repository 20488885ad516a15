"""A traced function means what it means on plain numbers."""

import math
import pickle
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from functions import PARAMETERS, SHAPES, transition
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import counts_follow, follows

from clresample.smc import Model, ParticleFilter
from clresample.smc import functions as F


def nothing():
    return 0


def disagreements(seeds):
    """Trace one transition that runs each seed's function in turn, and call them on its states."""
    functions, found = [transition(seed) for seed in seeds], []

    def step(t, **given):
        results = [function(t=t, **own(given)) for function, _ in functions]
        turns = [t == k + 1 for k in range(len(seeds))]
        return {
            name: np.select(turns, [each.get(name, given[name]) for each in results], given[name])
            for name in SHAPES
        }

    def own(given):
        return {k: given[k] for k in (*SHAPES, *PARAMETERS, "substep", "x", "previous")}

    model = Model(lambda: {}, step, nothing, PARAMETERS, states=SHAPES)
    assert model.vectorised
    first = np.random.default_rng(0).integers(-24, 24, (9, 14)) / 8 + np.arange(14) / 1024
    for t, (function, text) in enumerate(functions, 1):
        after = model.simulate(1, initial=first, t=t, dtype=np.float64)[0][:, 0]
        for x, moved in zip(first, after, strict=True):
            states = {name: each[()] for name, each in model.unpack(x).items()}
            given = {**states, **PARAMETERS, "x": x, "previous": SimpleNamespace(**states)}
            expected = {**states, **function(t=t, substep=0, **given)}
            if not np.allclose(
                moved, np.concatenate([np.ravel(expected[k]) for k in SHAPES]), 1e-9
            ):
                found.append(text)
    return set(found)


@pytest.mark.parametrize("first", [pytest.param(0, marks=pytest.mark.slow), 12])
def test_generated_functions(first):
    assert disagreements(range(first, first + 12)) == set()


@pytest.mark.parametrize(
    "step",
    [
        lambda a, b, v, w, x: {"a": b, "b": a, "v": v[::-1] + w, "w": v + v[0]},
        lambda a, b, v, w, x: {"v": v - v[0], "w": w / w[0], "a": x[1], "b": x[0]},
        lambda a, b, v, w, x: {"v": v + 1, "a": v[0], "w": w * w[:1], "b": w[2]},
    ],
)
def test_results_that_read_each_other(layout, step):
    start = {"a": 1, "b": 2, "v": np.array([3, 4, 5]), "w": np.array([2, 7, 9])}
    model = Model(lambda: start, step, nothing, states={"a": (), "b": (), "v": 3, "w": 3})
    expected = step(**start, x=np.hstack(list(start.values())))
    for name, found in model.unpack(model.simulate(2)[0][1]).items():
        assert_array_equal(found, expected[name])


def test_draws_have_their_laws():
    laws = {
        "normal": (lambda r: r.normal(1, 2), stats.norm(1, 2)),
        "uniform": (lambda r: r.uniform(1, 4) + 0 * r.random(), stats.uniform(1, 3)),
        "exponential": (lambda r: r.exponential(3), stats.expon(0, 3)),
        "gamma": (lambda r: r.gamma(2, 3), stats.gamma(2, 0, 3)),
        "beta": (lambda r: r.beta(2, 3), stats.beta(2, 3)),
        "lognormal": (lambda r: r.lognormal(0, 0.5), stats.lognorm(0.5)),
        "student": (lambda r: F.student_t(r, 5), stats.t(5)),
        "vonmises": (lambda r: r.vonmises(2 * np.pi, [9, 2])[1], stats.vonmises(2)),
        "loggamma": (lambda r: F.loggamma(r, 0.5), stats.loggamma(0.5)),
        "summed": (lambda r: r.standard_normal((2, 2))[[0, 0, 1], 1].sum(), stats.norm(0, 5**0.5)),
        "correlated": (
            lambda r: r.multivariate_normal([1, 0, 2], [[4, 2, 1], [2, 1, 0.5], [1, 0.5, 3]]).sum(),
            stats.norm(3, 15**0.5),
        ),
        "integers": (lambda r: r.integers(2, 7), stats.randint(2, 7)),
        "poisson": (lambda r: r.poisson([1, 2, 3]).sum(), stats.poisson(6)),
        "failures": (lambda r: r.negative_binomial(3, 0.4), stats.nbinom(3, 0.4)),
        "by_mean": (lambda r: F.negative_binomial_mean(r, 4.5, 3), stats.nbinom(3, 0.4)),
        "bernoulli": (lambda r: F.bernoulli(r, [0.3, 0.3]).sum(), stats.binom(2, 0.3)),
        "mixed": (lambda r: F.beta_binomial(r, 20, 0.5, 3), stats.betabinom(20, 0.5, 3)),
        "remaining": (lambda r: r.multinomial(9, [0.2, 0.5, 0])[2], stats.binom(9, 0.3)),
        "shares": (lambda r: F.multinomial(r, [4, 5], [2, 5, 3])[:, 1].sum(), stats.binom(9, 0.5)),
        "category": (lambda r: F.categorical(r, [1, 3, 3, 1, 0]), stats.binom(3, 0.5)),
        "choice": (lambda r: r.choice([2, 0, 1], p=[0.25, 0.25, 0.5]), stats.binom(2, 0.5)),
        "exits": (
            lambda r: F.euler_multinomial(r, 50, [1, 3], 0.1)[0],
            stats.binom(50, -np.expm1(-0.4) / 4),
        ),
    }

    def initial(rng):
        return {name: draw(rng) for name, (draw, _) in laws.items()}

    traced = Model(initial, lambda: {}, nothing, states=laws.keys()).simulate(1, 1, size=2**14)[0]
    rng = np.random.default_rng(1)
    plain = np.array([list(initial(rng).values()) for _ in range(1500)])
    for k, (name, (_, law)) in enumerate(laws.items()):
        for x in traced[:, 0, k], plain[:, k]:
            assert counts_follow(x, law) if hasattr(law, "pmf") else follows(x, law.cdf), name


def test_densities_on_traced_and_plain_numbers():
    k, u = np.array([-1, 0, 0.5, 1, 3, 7, 40]), np.array([-1, 1e-3, 0.3, 0.5, 0.99, 2, 30])
    with np.errstate(invalid="ignore"):
        cases = [
            (F.log_poisson, k, (2.5,), stats.poisson(2.5).logpmf),
            (F.log_binomial, k, (7, 0.3), stats.binom(7, 0.3).logpmf),
            (F.log_bernoulli, k, (0.3,), stats.bernoulli(0.3).logpmf),
            (F.log_beta_binomial, k, (7, 0.4, 9), stats.betabinom(7, 0.4, 9).logpmf),
            (F.log_beta_binomial, 1e4 * k, (1e6, 40, 900), stats.betabinom(10**6, 40, 900).logpmf),
            (F.log_negative_binomial, k, (2.5, 0.3), stats.nbinom(2.5, 0.3).logpmf),
            (F.log_negative_binomial_mean, k, (6, 2), stats.nbinom(2, 0.25).logpmf),
            (F.log_normal, u, (1, 2), stats.norm(1, 2).logpdf),
            (F.log_lognormal, u, (0, 2), stats.lognorm(2).logpdf),
            (F.log_gamma_density, u, (2.5, 3), stats.gamma(2.5, 0, 3).logpdf),
            (F.log_beta_density, u, (2.5, 3), stats.beta(2.5, 3).logpdf),
            (F.log_student_t, u, (3, 1, 2), stats.t(3, 1, 2).logpdf),
            (F.log_vonmises, u, (4, 2.5), stats.vonmises(2.5, 4).logpdf),
            (F.log_uniform, u, (0, 2.5), stats.uniform(0, 2.5).logpdf),
            (F.normal_cdf, -u[:6].repeat(2)[:7] * 9, (), stats.norm.cdf),
            (F.expit, -u, (), stats.logistic.cdf),
            (F.logit, np.r_[u[1:5], 0, 1, 0.5001], (), stats.logistic.ppf),
        ]
    points = np.array([x for _, x, _, _ in cases])

    def initial(points):
        return {
            "v": np.stack([f(x, *rest) for (f, _, rest, _), x in zip(cases, points, strict=True)])
        }

    expected = [law(x) for _, x, _, law in cases]
    assert_allclose(initial(points)["v"], expected, 1e-8, 1e-8)
    model = Model(initial, lambda: {}, nothing, {"points": points}, states={"v": points.shape})
    assert_allclose(model.unpack(model.simulate(1)[0][0])["v"], expected, 2e-4, 1e-7)


def test_faults_name_the_python_line_and_dropped_ones_are_none(layout):
    def step(rng, n, v, w, slip):
        ill = rng.binomial(n, 1 / n + 0.5 * (n == 2))
        counts, entry = rng.poisson(v), w[n + 7 * (slip == 1)]
        bad = rng.poisson(np.where(slip == 2, -3, 1))
        return {
            "n": np.where(n > 1, n - ill, n) + np.where(n >= 2, ill, 0) + 0 * bad,
            "v": np.where(v >= 0, 0 * counts, 0) + v + 0 * np.where(n < 3, entry, 0),
        }

    def first(rng):
        return {"n": rng.integers(5), "v": [1, -1]}

    options = {"states": {"n": (), "v": 2}, "inputs": {"slip": ()}}
    model, line = (
        Model(first, step, nothing, {"w": [1, 2, 3]}, **options),
        step.__code__.co_firstlineno,
    )
    states = model.simulate(2, 1, size=99, inputs={"slip": 0})[0]
    assert_array_equal(states[:, 1], states[:, 0])
    place = r"of step \(test_tracing.py\) gives"
    with pytest.raises(
        IndexError, match=rf"(?s)Line {line + 2} {place} w the index .*counts, entry"
    ):
        model.simulate(2, 1, size=99, inputs={"slip": 1})
    with pytest.raises(
        ValueError, match=rf"Line {line + 3} {place} poisson the mean -3 at time step 1"
    ):
        model.simulate(2, 1, size=99, inputs={"slip": 2})


OUTSIDE = np.random.default_rng(1)


def births():
    return OUTSIDE.poisson(20)


def stale_row(S, v):
    table = np.outer(v, v)
    row = table[S]
    table *= 2
    return {"v": row}


def into_plain(S):
    plain = np.zeros(2)
    plain[0] = S


@pytest.mark.parametrize(
    "function, words",
    [
        (
            lambda S: {"S": 1 if S > 0 else 0},
            r"Line \d+ of transition \(test_tracing.py\) .*np.where",
        ),
        (lambda S: {"S": max(S, 0)}, "np.maximum"),
        (lambda S: {"S": math.exp(S)}, "(?s)Write np.exp.*math.exp.S."),
        (into_plain, "Line .* of into_plain .*np.stack"),
        (lambda S: {"S": np.arange(3)[S]}, "make the array a parameter"),
        (lambda S: {"S": sum(range(S))}, "plain integer"),
        (lambda rates: {}, "takes `rates`, which is unknown. Write rate,"),
        (lambda S: {"S": rate * S}, "among the function's arguments"),  # noqa: F821
        (lambda S: {"R": S}, "returns 'R'"),
        (lambda S: None, "returns nothing"),
        (lambda v: {"S": v}, r"returns shape \(3,\) for S"),
        (lambda v: {"v": np.sort(v)}, "calls sort, which cannot be traced"),
        (lambda v: {"S": v[v > 0].sum()}, "length is not known"),
        (lambda v: {"v": v + v[:2]}, "do not broadcast"),
        (lambda S: {"S": (S > 0) + (S > 1)}, "Python and NumPy disagree"),
        (lambda S: {"S": stats.norm.logpdf(S)}, "Line .* of transition .*smc.functions"),
        (lambda S: {"S": np.max([S, 1])}, "with np.stack"),
        (lambda v: {"S": np.linalg.norm(v, 1)}, "calls linalg.norm in a way .* takes a, axis"),
        (lambda v: {"S": np.linalg.cond(np.diag(v))}, "calls linalg.cond, which cannot"),
        (stale_row, "has changed since"),
        (lambda S: {"S": S + births()}, "draw from that"),
        (lambda S: {"S": S + (OUTSIDE.random() < 1e-9)}, "draw from that"),
        (lambda rng: {"S": rng.zipf(2)}, "rng.zipf"),
        (lambda: {"S": np.random.poisson(3)}, "draw from that"),  # noqa: NPY002
        (lambda: {"S": OUTSIDE.poisson(1e6)}, "draw from that"),
        (lambda: {"S": np.random.default_rng().normal()}, "draw from that"),
        (lambda S: {"S": (S * np.arange(20_000)).sum()}, "past 16,000 constants"),
        (lambda rng: {"S": np.cumsum(rng.random(70_000))[-1]}, "past 65,536 stored"),
        (lambda rng: {"S": rng.random((5000, 5000)).sum()}, r"2\^24 entries"),
    ],
)
def test_what_cannot_be_traced_says_what_to_write(function, words):
    with pytest.raises(ValueError, match=words):
        Model(lambda: {}, function, nothing, {"rate": 1}, states={"S": (), "v": 3})


@pytest.mark.usefixtures("step_by_step")
def test_every_part_runs_as_its_snippet_does(layout):
    calls = []

    def transition(rng, level, gap, push, substep):
        calls.append(1)
        return {"level": rng.normal(level + push[substep], 1), "gap": gap + 1}

    def proposal(rng, x, seen):
        z = rng.standard_normal()
        return np.stack([x[0] + z, x[1] + 1]), z * seen / 8

    options = {"states": ("level", "gap"), "observed": "seen", "inputs": {"push": 2}, "substeps": 2}
    options.update(n_statistics=2, accumulators="gap")
    traced = Model(
        lambda rng: {"level": rng.normal(0, 2)},
        transition,
        lambda seen, level, previous, gap: F.log_normal(seen, level - previous.level, gap + 1),
        observe=lambda rng, level: {"seen": level + rng.random()},
        proposal=proposal,
        statistics=lambda level, missing: [level, missing],
        **options,
    )
    written = Model(
        "level = normal(0, 2);",
        "level = normal(level + push[substep], 1); gap += 1;",
        "return log_normal(seen, level - previous.level, gap + 1);",
        observe="seen = level + uniform();",
        proposal="real z = normal(); level += z; gap += 1; return z * seen / 8;",
        statistics="s[0] += level; s[1] += missing;",
        **options,
    )
    data, when_made = pickle.dumps(traced), len(calls)
    assert __name__.encode() + b"\x94" not in data
    inputs, found = {"push": np.arange(8).reshape(4, 2) / 8}, []
    for model in pickle.loads(data), written:
        result = ParticleFilter(model, 99, rng=1).run([1, np.nan, 0, 2], inputs=inputs)
        found.append([result.particles, result.statistics, *model.simulate(4, 1, inputs=inputs)])
    for ours, expected in zip(*found, strict=True):
        assert_array_equal(ours, expected)
    assert_array_equal(found[0][2][:, 1], [0, 2, 2, 2])
    assert len(calls) == when_made == 7  # two traces, and a plain call at each point


def test_a_hundred_regions_stay_loops():
    def step(rng, S, ill, contact):
        infected = rng.binomial(S, -np.expm1(-(0.5 * contact) @ ill / 1e4))
        return {"S": S - infected, "ill": infected}

    contact = np.eye(100) + 0.3 * np.eye(100, k=1)
    start = {"S": 1e4, "ill": np.arange(100) % 7 * 10}
    model = Model(lambda: start, step, nothing, {"contact": contact}, states={"S": 100, "ill": 100})
    text = dict(model._description.snippets)["transition"]
    assert len(text) < 2000
    assert not re.search(r"\[100\]\[100\]|\[10000\]", text)
    mean = model.unpack(model.simulate(2, 1, size=2000)[0][:, 1])["ill"].mean(axis=0)
    assert_allclose(
        mean, -1e4 * np.expm1(-0.5 * contact @ start["ill"] / 1e4), atol=6 * (40 / 2000) ** 0.5
    )


if __name__ == "__main__":  # a longer run, of so many groups of seeds
    for group in range(int(sys.argv[1])):
        print(group, disagreements(range(12 * group, 12 * group + 12)) or "agrees", flush=True)

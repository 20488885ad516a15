"""Code that a tracer could misread gives NumPy's value, a refusal, or a warning of a difference."""

import contextlib
import dataclasses
import functools
import math
import numbers
import warnings
from collections import namedtuple
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpy_fuzz import disagreements

from clresample.smc import Model, ParticleFilter
from clresample.smc import functions as F
from clresample.smc._compiler.tracing import array, calls, context, trace

STATES = {"a": (), "size": (), "v": (3,), "M": (2, 2)}
START = {"a": 1.5, "size": 4.0, "v": np.array([1.0, -2, 3]), "M": np.array([[1.0, 2], [3, 5]])}
Pair = namedtuple("Pair", "size a")
Record = dataclasses.make_dataclass("Record", ["size"])


def made(step, **options):
    return Model(lambda: {}, step, lambda: 0, {"rate": 0.5}, states=STATES, **options)


def by_type(a, v, rate):
    tests = np.isscalar(rate), isinstance(a, float), isinstance(a, numbers.Real), np.isscalar(v)
    return {"a": a + np.dot([*tests, isinstance(v, np.ndarray)], [1, 2, 4, 8, 16])}


def for_numbers_or_arrays(a):
    return {"a": math.exp(a) if isinstance(a, float) else np.exp(a)}


def length_or_one(a, v):
    total = 0
    for each in a, v:
        try:
            total += len(each)
        except TypeError:
            total += 1
    return {"a": total}


def into_no_axes(a, size):
    total, copy = np.zeros_like(a), np.atleast_1d(a)
    np.add(a, size, out=total)
    same = total
    total += 1
    copy[0] = 9
    return {"a": a + same}


def changed_choice(rng, M):
    row = rng.choice(M)
    row += 100
    return {"M": M}


def in_memory_order(M):
    doubled = 2 * M.T
    doubled.reshape(-1)[0] = 7  # a copy, since the product is in Fortran's order
    return {"M": doubled.ravel(order="K").reshape(2, 2)}


RIGHT = {
    "a test of type": by_type,
    "a branch that only numbers can take": for_numbers_or_arrays,
    "an error that NumPy raises too": length_or_one,
    "a bound keyword": functools.partial(lambda a, t: {"a": a * t}, t=0.25),
    "a named tuple": lambda a, size: Pair(a=a + 1, size=2 * size),
    "a dataclass": lambda a: Record(size=a),
    "an array of no axes": into_no_axes,
    "a chosen row": changed_choice,
    "the order in memory": in_memory_order,
    "booleans as positions": lambda v: {"v": np.take(v, [True, False, True]) + np.take(v, v > 0)},
    "the largest condition": lambda v: {"v": v * (np.max(v > 0) & ~np.min(abs(v > 0)))},
    "a mean of numbers": lambda a, size: {"a": np.mean([a, size]) + np.std([a, size])},
    "a large integer": lambda a: {"a": a * 10**20 + Fraction(1, 4)},
    "an axis of a number": lambda a: {"a": np.sum(a, axis=0) + np.max(a, axis=-1)},
    "rarer ufuncs": lambda a, v: {"v": np.ldexp(v, 3) + np.modf(a)[0] + np.logaddexp2(v, a)},
    "infinities": lambda v: {"v": np.nan_to_num(np.log(np.maximum(v, 0)), neginf=-50)},
    "a state named as an attribute": lambda previous: {
        "a": previous.size + np.roll(previous, 1)[0]
    },
    "a dropped column": lambda v, M: {"M": np.where(v[::2] < 2, M[:, v[::2].astype(int)], 0)},
}


def test_these_give_numpys_values():
    """One model runs each in its turn. Its own check would warn of a difference."""
    functions = dict(RIGHT)
    dropped = functions.pop("a dropped column")  # NumPy raises an error for its index
    by_turn = [dropped, *functions.values()]
    for each in by_turn:
        made(each)

    def outputs(function, given):
        own = {k: x.copy() if k in ("v", "M") else x for k, x in given.items()}
        found = calls.bind(function, "transition", own)()
        found = found._asdict() if isinstance(found, tuple) else found
        return {**given, **(found if isinstance(found, dict) else vars(found))}

    def step(rng, t, a, size, v, M, rate, previous):
        given = {"rng": rng, "a": a, "size": size, "v": v, "M": M, "rate": rate}
        # A refused branch makes the tracer take the other for the whole function.
        plain = [each for each in by_turn if each is not for_numbers_or_arrays]
        found = [outputs(each, {**given, "previous": previous}) for each in plain]
        turns = [t == k + 1 for k in range(len(plain))]
        return {name: np.select(turns, [each[name] for each in found]) for name in STATES}

    model, flat = made(step), np.hstack([np.ravel(each) for each in START.values()])
    previous = flat.view(type("Previous", (calls.StateAttributes, np.ndarray), {"named": START}))
    given = {k: np.array(x)[()] for k, x in START.items()} | {"rate": 0.5, "previous": previous}
    found = model.unpack(model.simulate(1, initial=START, t=1, dtype="f8")[0][0])
    assert found["M"].tolist() == [[2, 0], [5, 0]]
    functions.pop("a branch that only numbers can take")
    for t, (kind, function) in enumerate(functions.items(), 2):
        with np.errstate(divide="ignore"):
            expected = outputs(function, {**given, "rng": np.random.default_rng(0)})
        found = model.unpack(model.simulate(1, initial=START, t=t, dtype="f8")[0][0])
        for name in STATES:
            assert_allclose(found[name], float(1) * expected[name], 1e-12, err_msg=kind)


def caught(a):
    try:
        return {"a": math.log(a)}
    except ValueError:
        return {"a": -1e10}


def caught_by_anything(v, M):
    with contextlib.suppress(BaseException):
        return {"a": np.linalg.pinv(M + 100 * np.eye(2))[0] @ v[:2]}
    return {"a": 0}


class Remembers:
    last = 0

    def step(self, a):
        before, self.last = self.last, a
        return {"a": a + before}


class Hidden:
    def __init__(self):
        self._generator = np.random.default_rng(3)

    @property
    def generator(self):
        return self._generator

    def is_rare(self):
        return self.generator.random() < 1e-9

    def step(self, a):
        return {"a": a + self.is_rare()}


@functools.lru_cache
def lazy_generator():
    return np.random.default_rng(5)


MASKED, MATRIX = np.ma.masked_equal([2.0, -9, 3], -9), np.array([[1.0, 2], [3, 4]]).view(np.matrix)
REFUSED = {
    "a caught refusal": (caught, r"of caught .*np.exp.*catches that refusal.*math.log\(a\)"),
    "a bare except": (caught_by_anything, "calls linalg.pinv.*catches that refusal"),
    "a mask": (lambda v: {"a": np.sum(v * MASKED)}, "masked array"),
    "a matrix": (lambda M: {"M": MATRIX * M * MATRIX.T}, "np.matrix"),
    "objects": (
        lambda a: {"a": np.nan_to_num(np.array([np.log(a)]), neginf=-50)[0]},
        "holds objects.*differ.*np.stack",
    ),
    "a kept value": (Remembers().step, "kept from another call.*a \\+ before"),
    "a generator behind a property": (Hidden().step, "not its argument `rng`"),
    "a cached generator": (lambda: {"a": lazy_generator().random() < 1e-9}, "argument `rng`"),
    "conditions": (lambda v: {"a": np.max(v > 0) + np.max(v > 1)}, "adds or subtracts conditions"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_these_are_refused(kind):
    function, words = REFUSED[kind]
    with pytest.raises(ValueError, match=rf"(?s)Line \d+ .*{words}"):
        made(function)


def test_a_value_passes_from_one_function_to_another_only_if_it_is_of_the_parameters():
    kept = {}

    def step(a, rate):
        kept.update(a=2 * a, rate=2 * rate)
        return {}

    options = {"parameters": {"rate": 3}, "states": "a"}
    with pytest.raises(ValueError, match=r"of log_likelihood .*kept from another call"):
        Model(lambda: {}, step, lambda: kept["a"], **options)
    with pytest.warns(UserWarning, match="differ"):  # a plain call sees the last call's value
        model = Model(lambda: {}, step, lambda: kept["rate"], **options)
    assert ParticleFilter(model, 2).log_likelihood([0], {"rate": 4}) == 8


def test_a_fallback_that_agrees_is_kept_with_a_warning():
    def step(a):
        try:
            return {"a": math.exp(a)}
        except TypeError:
            return {"a": np.exp(a)}

    with pytest.warns(UserWarning, match="its fallback is the model"):
        made(step)


def test_a_bound_keyword_that_hides_a_parameter():
    with pytest.warns(UserWarning, match="does not see the model's rate"):
        made(functools.partial(lambda a, rate: {"a": a * rate}, rate=2))


def through_asarray(v):
    np.asarray(v)[0] = 0
    return {"v": v}


def test_a_difference_names_the_function_the_point_and_both_values():
    words = (
        r"of through_asarray .* differ\. At v = \[(\d)\. .*gives v\[0\] = 0, .* trace gives \1\."
    )
    with pytest.raises(ValueError, match=words):
        made(through_asarray)
    with pytest.warns(UserWarning, match="of log_likelihood .* differ.* gives the number 1, "):
        Model(lambda: 0, lambda: 0, lambda rate: type(rate) is float, {"rate": 1})
    with pytest.warns(UserWarning, match="differ"):  # only in a draw's parameter
        made(lambda rng, a: {"a": rng.normal(a, 1 + hasattr(a, "is_integer"))})


@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_the_check_alone_catches_most_of_what_was_silent(monkeypatch):
    """With the tracer's own guards off, each of these is traced wrongly."""
    monkeypatch.setattr(trace, "TraceContext", lambda _: context.TraceContext(mimics_types=False))
    monkeypatch.setattr(trace, "recording", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(trace, "_require_repeatable", lambda *_: None)
    monkeypatch.setattr(array, "_refuse_matrix", lambda *_: None)
    monkeypatch.setattr(array.Traced, "as_array_like", lambda self, *_: self)
    monkeypatch.setattr("clresample.smc._compiler.tracing.graph.has_mask", lambda _: False)
    outside = np.random.default_rng(0)
    kinds = "a caught refusal", "a bare except", "a mask", "a matrix", "objects"
    silent = [by_type, into_no_axes, in_memory_order, *(REFUSED[kind][0] for kind in kinds)]
    for function in silent:
        with pytest.warns(UserWarning, match="and its trace differ"):
            made(function)
    with pytest.raises(ValueError, match="not its argument `rng`"):
        made(lambda a: {"a": a + outside.poisson(30)})


@pytest.mark.parametrize(
    "function",
    [
        lambda a, v: {"a": (np.tan(a) + 1e9) - 1e9, "size": np.sum(v / 3) - sum(v[::-1] / 3)},
        lambda a, v: {"a": np.floor(np.mean(np.tile(v / 10, 30)) * 30), "v": v.astype("f4") / 3},
        lambda a: {
            "a": np.sqrt(a).astype(int),
            "size": np.log(F.normal_cdf(a + 9) - F.normal_cdf(a + 8)),
        },
    ],
)
def test_rounding_is_no_difference(function):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        made(function)
    assert said == []


@pytest.mark.parametrize("seed", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_generated_programs(seed):
    assert disagreements(seed, 4) == set()


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (lambda x: np.log(x + 1e-300), r"of log_likelihood .*1e-300, which float32 flushes"),
        (lambda x: np.log(np.maximum(x, np.finfo(x.dtype).tiny)), "flushes to 0"),
        (
            lambda x: np.log1p(-np.clip(x, 0, 1 - 1e-12)),
            r"0\.999999999999, which float32 rounds to 1",
        ),
        (lambda x: np.minimum(x, 1 - np.finfo(float).eps), "rounds to 1"),
        (lambda x: np.minimum(x, 1 - np.array([1e-12, 1e-11, 1e-12])).sum(), "rounds to 1"),
        (lambda x: np.where(x > 0, 0, -1e300), "overflows float32"),
        (lambda x: x - 16_777_217, "16777217, which float32 rounds to 16777216"),
        ("\nreturn log(1 - fmin(x[0], 1 - 1e-9));", r"Line 2 of the log_likelihood.*rounds to 1"),
    ],
)
def test_a_constant_that_float32_loses(part, words, monkeypatch):
    monkeypatch.setattr("clresample._runtime.commands.Commands.build", lambda *_: None)
    model = Model(lambda: 0, lambda: 0, part)
    ParticleFilter(model, 1, dtype=np.float64)
    with pytest.warns(UserWarning, match=f"{words}.*dtype=np.float64"):
        ParticleFilter(model, 1)


def test_constants_that_float32_holds_well_enough(monkeypatch):
    monkeypatch.setattr("clresample._runtime.commands.Commands.build", lambda *_: None)
    kernel = np.exp(-(np.arange(30.0) ** 2))

    def weigh(x):
        return np.log(np.sum(x * kernel) + 1e-30) * sum([0.1] * 10) + np.maximum(x, -1e12)

    ParticleFilter(Model(lambda: 0, lambda: 0, weigh), 1)
    with pytest.warns(UserWarning, match="parameter floor is 1e-300, which float32 flushes"):
        ParticleFilter(Model(lambda: 0, lambda: 0, lambda floor: floor, {"floor": 1e-300}), 1)
    with pytest.warns(UserWarning, match="parameter floor_ reaches 1e-300"):
        ParticleFilter(Model("", "", "return floor_[1];", {"floor_": [0, 1e-300]}), 1)
    with pytest.warns(UserWarning, match="rounds 1 - eps to 1"):
        ParticleFilter(Model("", "", lambda x, eps: np.clip(x, eps, 1 - eps), {"eps": 1e-12}), 1)


@pytest.mark.parametrize(
    "weigh", [lambda previous: previous.H, lambda previous: previous[1], "return previous.H;"]
)
def test_an_accumulator_before_the_step_is_0(weigh):
    with pytest.warns(
        UserWarning, match=r"previous\.H, which is always 0, since H is an accumulator"
    ):
        Model(lambda: {}, lambda: {}, weigh, states=("S", "H"), accumulators="H")
    options = {"states": ("S", "H"), "accumulators": "H", "log_transition": weigh}
    with pytest.warns(UserWarning, match=r"previous\.H, which is always 0"):
        Model(lambda: {}, lambda: {}, lambda: 0, **options)

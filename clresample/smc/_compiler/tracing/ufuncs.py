"""NumPy's and SciPy's entrywise functions on traced arrays. Importing this file registers them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..c.tokens import LIBRARY_PREFIX
from . import graph, plain
from .array import UFUNCS, Traced, node_of, traced
from .context import Untraceable
from .graph import AND, NOT, OR, Elementwise, Node, as_boolean, as_real, elementwise


def call(name: str, count: int) -> str:
    """Return the C format string that calls a library function, even if a user redefines it."""
    return f"{LIBRARY_PREFIX}{name}({', '.join(f'{{{k}}}' for k in range(count))})"


def library_function(name: str, count: int) -> Elementwise:
    """Return the elementwise function that has this name in both library.cl and plain.py."""
    return Elementwise(call(name, count), getattr(plain, name))


ADD, MULTIPLY = Elementwise("{0} + {1}", np.add), Elementwise("{0} * {1}", np.multiply)
# Both pass a NaN on, as NumPy's do.
MAXIMUM = Elementwise("({0} > {1}) | ({0} != {0}) ? {0} : {1}", np.maximum)
MINIMUM = Elementwise("({0} < {1}) | ({0} != {0}) ? {0} : {1}", np.minimum)
_SUBTRACT, _SQUARE = Elementwise("{0} - {1}", np.subtract), Elementwise("{0} * {0}", np.square)
_NORMAL_CDF = library_function("normal_cdf", 1)
_NORMAL_TAIL = Elementwise(LIBRARY_PREFIX + "normal_cdf(-{0})", lambda x: 1 - plain.normal_cdf(x))
_NORMAL_BETWEEN = Elementwise(
    call("clr_normal_between", 2), lambda a, b: plain.normal_cdf(b) - plain.normal_cdf(a)
)

# The functions of the library that are NumPy's, by NumPy's names.
_LIBRARY_NAMES = {
    **{x: x for x in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh")},
    **{x: x for x in ("floor", "ceil", "rint", "trunc")},
    **{x: x for x in ("fabs", "hypot", "copysign", "fmod", "fmax", "fmin")},
    **{x: f"clr_{x}" for x in ("remainder", "floor_divide")},
    **{"absolute": "fabs", "arctan2": "atan2", "power": "pow"},
}
_EXPRESSIONS = {
    **{name: call(c_name, getattr(np, name).nin) for name, c_name in _LIBRARY_NAMES.items()},
    # These are the driver's.
    **{x: f"{x}({{0}})" for x in ("log2", "log10", "cbrt")},
    **{f"arc{x}": f"a{x}({{0}})" for x in ("sinh", "cosh", "tanh")},
    **dict.fromkeys(["divide", "true_divide"], "{0} / {1}"),
    **dict.fromkeys(["positive", "conjugate"], "{0}"),
    "reciprocal": "1 / {0}",
}
_ON_REALS = {
    **{name: Elementwise(text, getattr(np, name)) for name, text in _EXPRESSIONS.items()},
    **{name: library_function(name, 1) for name in ("erf", "erfc", "expit", "logit", "log_ndtr")},
    **{"gammaln": library_function("lgamma", 1), "ndtr": _NORMAL_CDF, "square": _SQUARE},
    **{"multiply": MULTIPLY, "maximum": MAXIMUM, "minimum": MINIMUM},
}
_TESTS = {
    **{"less": "{0} < {1}", "less_equal": "{0} <= {1}", "equal": "{0} == {1}"},
    **{"greater": "{0} > {1}", "greater_equal": "{0} >= {1}", "not_equal": "{0} != {1}"},
    **{name: f"{name}({{0}}) != 0" for name in ("isnan", "isinf", "isfinite")},
    "signbit": f"{LIBRARY_PREFIX}copysign(1, {{0}}) < 0",
}
_LOGIC = {"and": AND, "or": OR, "xor": Elementwise("{0} != {1}", np.not_equal)}
# NumPy keeps conditions boolean in these.
_ON_BOOLEANS = {
    **dict.fromkeys(["multiply", "minimum", "fmin"], AND),
    **dict.fromkeys(["maximum", "fmax"], OR),
    "absolute": graph.COPY,
}


def on_reals(op: Elementwise, *values: object, boolean: bool = False) -> Traced:
    """Trace an elementwise operation on operands converted to reals.

    `boolean` is the result's type.
    """
    return Traced(elementwise(op, *(as_real(node_of(x)) for x in values), boolean=boolean))


def _logical(op: Elementwise, *values: object) -> Traced:
    return Traced(elementwise(op, *(as_boolean(node_of(x)) for x in values), boolean=True))


def are_boolean(*values: object) -> bool:
    return all(traced(each).is_boolean for each in values)


def _bitwise(op: Elementwise, *values: object) -> Traced:
    if not are_boolean(*values):
        raise Untraceable(
            "applies &, |, ^ or ~ to a number. Put each comparison in brackets, and write ** "
            "for a power."
        )
    return _logical(op, *values)


def _sum_or_difference(op: Elementwise, *values: object) -> Traced:
    if are_boolean(*values):
        raise Untraceable(
            "adds or subtracts conditions, on which Python and NumPy disagree. Write a | b, or "
            "1 * a + b."
        )
    return on_reals(op, *values)


def _subtract(a: object, b: object) -> Traced:
    """Subtract. Normal probabilities are subtracted in the nearer tail, to avoid cancellation."""
    first, second = traced(a), traced(b)
    low, high = _normal_cdf_argument(second.node), _normal_cdf_argument(first.node)
    if low and high:
        return Traced(elementwise(_NORMAL_BETWEEN, low, high))
    if low and _is_number(first.node, 1):
        return Traced(elementwise(_NORMAL_TAIL, low))
    return _sum_or_difference(_SUBTRACT, first, second)


def _normal_cdf_argument(node: Node) -> Node | None:
    """Return x if the node is `normal_cdf(x)`, and else None."""
    return node.operands[0] if isinstance(node, graph.Map) and node.op == _NORMAL_CDF else None


def _is_number(node: Node, value: float) -> bool:
    return isinstance(node, graph.Constant) and not node.shape and bool(node.values == value)


def _on_reals_or_booleans(name: str, *values: object) -> Traced:
    if are_boolean(*values):
        return _logical(_ON_BOOLEANS[name], *values)
    return on_reals(_ON_REALS[name], *values)


def where(condition: object, first: object, second: object) -> Traced:
    arms, boolean = [node_of(first), node_of(second)], are_boolean(first, second)
    arms = arms if boolean else [as_real(each) for each in arms]
    return Traced(elementwise(graph.WHERE, as_boolean(node_of(condition)), *arms, boolean=boolean))


def _power(base: object, exponent: object) -> Traced:
    node = node_of(exponent)
    if _is_number(node, 2):
        return on_reals(_SQUARE, base)
    if _is_number(node, 0.5):
        return on_reals(_ON_REALS["sqrt"], base)
    return on_reals(_ON_REALS["power"], base, exponent)


def _logaddexp(a: Any, b: Any) -> Traced:
    larger: Any = UFUNCS["maximum"](a, b)
    return where(a == b, a + math.log(2), larger + np.log1p(np.exp(-abs(a - b))))


def _ldexp(a: Any, k: Any) -> Any:
    """Return a * 2**k. The power comes in thirds, as it may overflow where the result does not."""
    third = np.trunc(k / 3)
    return a * 2**third * 2**third * 2 ** (k - 2 * third)


# The ufuncs that are written in terms of other ufuncs. Their arguments are traced reals.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "divmod": lambda a, b: (a // b, a % b),
    "modf": lambda a: (UFUNCS["copysign"](where(np.isinf(a), 0, a - np.trunc(a)), a), np.trunc(a)),
    "ldexp": _ldexp,
    "logaddexp": _logaddexp,
    "logaddexp2": lambda a, b: _logaddexp(a * math.log(2), b * math.log(2)) / math.log(2),
    "sign": lambda a: where(a > 0, 1, where(a < 0, -1, a + 0)),
    "heaviside": lambda a, b: where(a == 0, b, where(a > 0, 1, where(a < 0, 0, a))),
    "exp2": lambda a: 2**a,
    "tan": lambda a: np.sin(a) / np.cos(a),
    "arctan": lambda a: np.arctan2(a, 1),
    "arcsin": lambda a: np.arctan2(a, np.sqrt((1 - a) * (1 + a))),
    "arccos": lambda a: np.arctan2(np.sqrt((1 - a) * (1 + a)), a),
    "sinh": lambda a: (np.expm1(a) - np.expm1(-a)) / 2,
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "xlogy": lambda a, b: where((a == 0) & (b == b), 0, a * np.log(b)),
    **dict.fromkeys(["deg2rad", "radians"], lambda a: a * (math.pi / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda a: a * (180 / math.pi)),
}


def _composed(function: Callable[..., Any], *values: object) -> Any:
    return function(*(Traced(as_real(node_of(each))) for each in values))


def _register() -> None:
    UFUNCS.update({name: partial(on_reals, op) for name, op in _ON_REALS.items()})
    UFUNCS.update({name: partial(_on_reals_or_booleans, name) for name in _ON_BOOLEANS})
    UFUNCS.update({name: partial(_composed, function) for name, function in _COMPOSED.items()})
    for name, text in _TESTS.items():
        UFUNCS[name] = partial(on_reals, Elementwise(text, getattr(np, name)), boolean=True)
    for name, op in _LOGIC.items():
        UFUNCS[f"logical_{name}"] = partial(_logical, op)
        UFUNCS[f"bitwise_{name}"] = partial(_bitwise, op)
    UFUNCS.update(
        logical_not=partial(_logical, NOT),
        invert=partial(_bitwise, NOT),
        add=partial(_sum_or_difference, ADD),
        subtract=_subtract,
        negative=partial(_sum_or_difference, Elementwise("-{0}", np.negative)),
        power=_power,
        float_power=_power,
    )


_register()

"""NumPy's ufuncs and functions on traced arrays. Importing this file enters them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..c.tokens import OURS
from . import graph
from .array import FUNCTIONS, UFUNCS, Traced, joined, node_of, traced
from .graph import WHERE, Accumulate, Known, Untraceable, as_boolean, as_real, mapped

Axes = int | tuple[int, ...] | None

# Both pass a NaN on, as NumPy's do.
_GREATER = "({0} > {1}) | ({0} != {0}) ? {0} : {1}"
_LESSER = _GREATER.replace(">", "<")


def call(name: str, count: int) -> str:
    """Write a call of the library's function, whatever a preamble has defined by that name."""
    return f"{OURS}{name}({', '.join(f'{{{k}}}' for k in range(count))})"


def on_reals(text: str, *values: object, boolean: bool = False) -> Traced:
    return Traced(mapped(text, *(as_real(node_of(x)) for x in values), boolean=boolean))


def _logical(text: str, *values: object) -> Traced:
    return Traced(mapped(text, *(as_boolean(node_of(x)) for x in values), boolean=True))


def _are_boolean(*values: object) -> bool:
    return all(traced(each).dtype == bool for each in values)


def _bitwise(text: str, *values: object) -> Traced:
    if not _are_boolean(*values):
        raise Untraceable(
            "applies &, |, ^ or ~ to a number. Put each comparison in brackets, and write ** "
            "for a power."
        )
    return _logical(text, *values)


def _sum_or_difference(text: str, *values: object) -> Traced:
    if _are_boolean(*values):
        raise Untraceable(
            "adds or subtracts conditions, on which Python and NumPy disagree. Write a | b, or "
            "1 * a + b."
        )
    return on_reals(text, *values)


def _either_kind(on_booleans: str, text: str, *values: object) -> Traced:
    return _logical(on_booleans, *values) if _are_boolean(*values) else on_reals(text, *values)


def _where(condition: object, first: object, second: object) -> Traced:
    arms, boolean = [node_of(first), node_of(second)], _are_boolean(first, second)
    arms = arms if boolean else [as_real(each) for each in arms]
    return Traced(mapped(WHERE, as_boolean(node_of(condition)), *arms, boolean=boolean))


def _power(base: object, exponent: object) -> Traced:
    node = node_of(exponent)
    if isinstance(node, Known) and not node.shape and node.values in (2, 0.5):
        return on_reals("{0} * {0}" if node.values == 2 else call("sqrt", 1), base)
    return on_reals(call("pow", 2), base, exponent)


def _remainder(a: Any, b: Any) -> Traced:
    """The product is fused, so the rest is exact. The quotient may have rounded up."""
    rest: Any = on_reals(call("fma", 3), -np.floor(a / b), b, a)
    rest = _where(abs(b) == math.inf, a + 0 * a, rest)
    return _where((rest != 0) & ((rest < 0) != (b < 0)), rest + b, rest)


def _logaddexp(a: Any, b: Any) -> Traced:
    larger: Any = UFUNCS["maximum"](a, b)
    return _where(a == b, a + math.log(2), larger + np.log1p(np.exp(-abs(a - b))))


def _sinh(a: Any) -> Any:
    return (np.expm1(a) - np.expm1(-a)) / 2


# Those that are written in others. Their arguments are traced reals.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "remainder": _remainder,
    "floor_divide": lambda a, b: _where(b == 0, a / b, np.rint((a - _remainder(a, b)) / b)),
    "divmod": lambda a, b: (a // b, a % b),
    "fmod": lambda a, b: UFUNCS["copysign"](_remainder(abs(a), abs(b)), a),
    "logaddexp": _logaddexp,
    "sign": lambda a: _where(a > 0, 1, _where(a < 0, -1, a)),
    "heaviside": lambda a, b: _where(a == 0, b, _where(a > 0, 1, _where(a < 0, 0, a))),
    "exp2": lambda a: 2**a,
    "tan": lambda a: np.sin(a) / np.cos(a),
    "arctan": lambda a: np.arctan2(a, 1),
    "arcsin": lambda a: np.arctan2(a, np.sqrt((1 - a) * (1 + a))),
    "arccos": lambda a: np.arctan2(np.sqrt((1 - a) * (1 + a)), a),
    "sinh": _sinh,
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "xlogy": lambda a, b: _where((a == 0) & (b == b), 0, a * np.log(b)),
    **dict.fromkeys(["deg2rad", "radians"], lambda a: a * (math.pi / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda a: a * (180 / math.pi)),
}
_OF_THE_LIBRARY = {
    **{x: call(x, 1) for x in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh")},
    **{x: call(x, 1) for x in ("floor", "ceil", "rint", "trunc", "fabs", "erf", "erfc")},
    **{x: call(x, 1) for x in ("expit", "logit")},
    **{x: call(x, 2) for x in ("hypot", "copysign", "fmax", "fmin")},
    "absolute": call("fabs", 1),
    "arctan2": call("atan2", 2),
    "ndtr": call("normal_cdf", 1),
    "gammaln": call("lgamma", 1),
}
_OF_THE_DRIVER = {
    **{x: f"{x}({{0}})" for x in ("log2", "log10", "cbrt")},
    **{f"arc{x}": f"a{x}({{0}})" for x in ("sinh", "cosh", "tanh")},
}
_ARITHMETIC = {
    **dict.fromkeys(["divide", "true_divide"], "{0} / {1}"),
    **dict.fromkeys(["positive", "conjugate"], "{0}"),
    **{"square": "{0} * {0}", "reciprocal": "1 / {0}"},
}
_TESTS = {
    **{"less": "{0} < {1}", "less_equal": "{0} <= {1}", "equal": "{0} == {1}"},
    **{"greater": "{0} > {1}", "greater_equal": "{0} >= {1}", "not_equal": "{0} != {1}"},
    "isnan": "{0} != {0}",
    "isinf": f"{call('fabs', 1)} == INFINITY",
    "isfinite": f"{call('fabs', 1)} < INFINITY",
    "signbit": f"{OURS}copysign(1, {{0}}) < 0",
}
_MOVING = (
    *("reshape", "ravel", "transpose", "swapaxes", "moveaxis", "squeeze", "expand_dims", "copy"),
    *("roll", "flip", "fliplr", "flipud", "tile", "repeat", "broadcast_to", "diagonal", "delete"),
    *("split", "array_split", "atleast_1d", "atleast_2d"),
)
_LOGIC = {"and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} != {1}"}


def _composed(function: Callable[..., Any], *values: object) -> Any:
    return function(*(Traced(as_real(node_of(each))) for each in values))


def _axes(array: Traced, axis: Axes) -> tuple[int, ...]:
    numbers = np.arange(array.ndim)
    return tuple(
        sorted(np.ravel(numbers if axis is None else numbers[np.array(axis, int)]).tolist())
    )


def _reduce(
    text: str, start: float, a: object, axis: Axes = None, *, keepdims: bool = False
) -> Traced:
    array, logical = traced(a), text in _LOGIC.values()
    axes = _axes(array, axis)
    if math.isinf(start) and not array.size:
        raise Untraceable("takes the largest or the least entry of an empty array.")
    node = (as_boolean if logical else as_real)(array.node)
    result = Traced(graph.reduced(node, axes, text, start))
    return traced(result.moved(np.expand_dims, axes)) if keepdims else result


_sum, _max = partial(_reduce, "{0} + {1}", 0), partial(_reduce, _GREATER, -math.inf)


def _count(a: object, axis: Axes) -> int:
    return math.prod(traced(a).shape[k] for k in _axes(traced(a), axis))


def _mean(a: object, axis: Axes = None, *, keepdims: bool = False) -> Any:
    return _sum(a, axis, keepdims=keepdims) / _count(a, axis)


def _var(a: object, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = (traced(a) - _mean(a, axis, keepdims=True)) ** 2
    return _sum(squares, axis, keepdims=keepdims) / max(_count(a, axis) - ddof, 0)


def _std(a: object, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    return np.sqrt(_var(a, axis, ddof=ddof, keepdims=keepdims))


def _nansum(a: object, axis: Axes = None, *, keepdims: bool = False) -> Traced:
    return _sum(_where(UFUNCS["isnan"](a), 0, a), axis, keepdims=keepdims)


def cholesky(a: object, *, singular: bool = False) -> Any:
    """A matrix that is not positive definite gives NaN, unless it is singular and may be."""
    matrix, columns = traced(a), list[Any]()
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise Untraceable(f"needs one square matrix, and has shape {matrix.shape}.")
    for j in range(len(matrix)):
        rest: Any = matrix[:, j]
        if columns:
            known = joined(np.stack, columns, axis=1)
            rest = rest - known @ known[j]
        vanishes = (rest[j] <= 0) & (rest[j] >= -1e-5 * matrix[j, j]) & singular
        columns.append(_where(vanishes | (np.arange(len(matrix)) < j), 0, rest / np.sqrt(rest[j])))
    return joined(np.stack, columns, axis=1)


def _accumulate(text: str, start: float, a: object, axis: int | None = None) -> Traced:
    array = traced(a).flatten() if axis is None else traced(a)
    node = as_real(array.node)
    return Traced(Accumulate(node.shape, (node,), axes=_axes(array, axis), text=text, start=start))


def _argmax(a: object, axis: int | None = None) -> Traced:
    array = traced(a).flatten() if axis is None else traced(traced(a).moved(np.moveaxis, axis, -1))
    best = (array == _max(array, -1, keepdims=True)) | (array != array)
    return _reduce(_LESSER, math.inf, _where(best, np.arange(array.shape[-1]), math.inf), -1)


def _matmul(a: object, b: object) -> Traced:
    first, second = traced(a), traced(b)
    if not (first.shape and second.shape) or first.shape[-1] != second.shape[-min(second.ndim, 2)]:
        raise Untraceable(f"takes the matrix product of shapes {first.shape} and {second.shape}.")
    if _are_boolean(first, second):
        raise Untraceable("takes the matrix product of conditions. Multiply one by 1 first.")
    if second.ndim == 1:
        return _sum(first * second, -1)
    if first.ndim == 1:
        return _sum(first[:, None] * second, -2)
    return _sum(first[..., None] * second[..., None, :, :], -2)


def _dot(a: object, b: object) -> Any:
    first, second = traced(a), traced(b)
    if second.ndim > 2 and first.ndim > 1:
        raise Untraceable("calls dot on stacks of matrices. Write @.")
    return _matmul(first, second) if first.shape and second.shape else first * second


def _clip(a: object, a_min: object = None, a_max: object = None, **named: object) -> Traced:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    if named:
        raise Untraceable(f"passes {next(iter(named))}= to clip. Leave it out.")
    raised = traced(a) if low is None else UFUNCS["maximum"](a, low)
    return raised if high is None else UFUNCS["minimum"](raised, high)


def _round(a: object, decimals: int = 0) -> Any:
    rint, scale = UFUNCS["rint"], 10.0 ** abs(decimals)
    if decimals < 0:
        return rint(traced(a) / scale) * scale
    return rint(traced(a) * scale) / scale if decimals else rint(a)


def _diff(a: object, n: int = 1, axis: int = -1) -> Traced:
    array = traced(traced(a).moved(np.moveaxis, axis, -1))
    for _ in range(n):
        array = array[..., 1:] - array[..., :-1]
    return traced(array.moved(np.moveaxis, -1, axis))


def _take(a: object, indices: object, axis: int | None = None) -> Traced:
    array = traced(a).flatten() if axis is None else traced(a)
    return Traced(array[(*[slice(None)] * _axes(array, axis or 0)[0], indices)].node)


def _select(conditions: Any, choices: Any, default: object = 0) -> object:
    for condition, choice in list(zip(conditions, choices, strict=True))[::-1]:
        default = _where(condition, choice, default)
    return default


def _full_like(
    a: object, fill_value: object, dtype: DTypeLike | None = None, *, shape: Any = None
) -> Traced:
    whole = traced(a).shape if shape is None else np.empty(shape, bool).shape
    filled = Traced(graph.spread(node_of(fill_value), whole))
    return filled.astype(traced(a).dtype if dtype is None else dtype)


def _diag(a: Traced, k: int = 0) -> Any:
    if a.ndim != 1:
        return a.moved(np.diag, k)
    return joined(lambda parts: np.concatenate(parts)[np.diag(parts[1], k)], ([0.0], a))


def _moving(function: Callable[..., Any], a: object, *options: Any, **named: Any) -> Any:
    return traced(a).moved(function, *options, **named)


def _enter() -> None:
    for name, text in {**_OF_THE_LIBRARY, **_OF_THE_DRIVER, **_ARITHMETIC}.items():
        UFUNCS[name] = partial(on_reals, text)
    UFUNCS.update({name: partial(on_reals, text, boolean=True) for name, text in _TESTS.items()})
    UFUNCS.update({name: partial(_composed, function) for name, function in _COMPOSED.items()})
    for name, text in _LOGIC.items():
        UFUNCS[f"logical_{name}"] = partial(_logical, text)
        UFUNCS[f"bitwise_{name}"] = partial(_bitwise, text)
    UFUNCS.update(
        logical_not=partial(_logical, "!{0}"),
        invert=partial(_bitwise, "!{0}"),
        add=partial(_sum_or_difference, "{0} + {1}"),
        subtract=partial(_sum_or_difference, "{0} - {1}"),
        negative=partial(_sum_or_difference, "-{0}"),
        multiply=partial(_either_kind, _LOGIC["and"], "{0} * {1}"),
        maximum=partial(_either_kind, _LOGIC["or"], _GREATER),
        minimum=partial(_either_kind, _LOGIC["and"], _LESSER),
        power=_power,
        float_power=_power,
        matmul=_matmul,
    )
    for name in _MOVING:
        FUNCTIONS[name] = partial(_moving, getattr(np, name))
    for name in "stack", "concatenate", "hstack", "vstack", "column_stack":
        FUNCTIONS[name] = partial(joined, getattr(np, name))
    FUNCTIONS.update(
        {
            "linalg.norm": lambda a, *, axis=None: np.sqrt(_sum(traced(a) ** 2, axis)),
            "linalg.cholesky": cholesky,
            **dict.fromkeys(["max", "amax"], _max),
            **dict.fromkeys(["min", "amin"], partial(_reduce, _LESSER, math.inf)),
            **dict.fromkeys(["round", "around"], _round),
            **dict.fromkeys(
                ["zeros_like", "empty_like"], lambda a, *x, **y: _full_like(a, 0, *x, **y)
            ),
        },
        sum=_sum,
        prod=partial(_reduce, "{0} * {1}", 1),
        any=partial(_reduce, _LOGIC["or"], 0),
        all=partial(_reduce, _LOGIC["and"], 1),
        mean=_mean,
        var=_var,
        std=_std,
        nansum=_nansum,
        trace=lambda a: _sum(_moving(np.diagonal, a), -1),
        cumsum=partial(_accumulate, "{0} + {1}", 0),
        cumprod=partial(_accumulate, "{0} * {1}", 1),
        argmax=_argmax,
        argmin=lambda a, axis=None: _argmax(0 - traced(a), axis),
        dot=_dot,
        outer=lambda a, b: traced(a).reshape(-1, 1) * traced(b).flatten(),
        where=_where,
        select=_select,
        clip=_clip,
        diff=_diff,
        take=_take,
        diag=_diag,
        append=lambda a, b, axis=None: joined(
            lambda parts: np.append(parts[0], parts[1], axis), (a, b)
        ),
        full_like=_full_like,
        ones_like=lambda a, *x, **y: _full_like(a, 1, *x, **y),
        shape=lambda a: a.shape,
        ndim=lambda a: a.ndim,
        size=lambda a: a.size,
    )


_enter()

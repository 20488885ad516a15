"""NumPy's functions of whole arrays, on traced ones. Importing this file registers them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from . import graph
from .array import FUNCTIONS, UFUNCS, Traced, is_traced, joined, node_of, traced
from .context import InvalidInNumPy, Untraceable
from .evaluation import cholesky_root
from .graph import AND, OR, Accumulate, Cholesky, Constant, Elementwise, as_boolean, as_real
from .ufuncs import ADD, MAXIMUM, MINIMUM, MULTIPLY, are_boolean, call, on_reals, where

Axes = int | tuple[int, ...] | None

_LARGEST = Elementwise(call("clr_largest", 0), lambda: np.finfo(float).max)
_MOVING = (
    *("reshape", "ravel", "transpose", "swapaxes", "moveaxis", "squeeze", "expand_dims", "copy"),
    *("roll", "flip", "fliplr", "flipud", "tile", "repeat", "broadcast_to", "diagonal", "delete"),
    *("split", "array_split", "atleast_1d", "atleast_2d"),
)


def _axes(array: Traced, axis: Axes) -> tuple[int, ...]:
    """Normalise NumPy's `axis` argument to a sorted tuple of axes, none of them negative."""
    if not array.shape and axis in (0, -1):  # NumPy lets a number have these
        return ()
    numbers = np.arange(array.ndim)
    chosen = numbers if axis is None else numbers[np.array(axis, int)]
    return tuple(sorted(np.ravel(chosen).tolist()))


def _reduce(
    op: Elementwise, start: float, a: object, axis: Axes = None, *, keepdims: bool = False
) -> Traced:
    array = traced(a)
    axes = _axes(array, axis)
    if math.isinf(start) and not array.size:
        raise InvalidInNumPy("takes the largest or the least entry of an empty array.")
    if array.is_boolean and op in (MAXIMUM, MINIMUM):
        op, start = (OR, 0) if op == MAXIMUM else (AND, 1)
    node = (as_boolean if op in (AND, OR) else as_real)(array.node)
    result = Traced(graph.reduced(node, axes, op, start))
    return traced(result.moved(np.expand_dims, axes)) if keepdims else result


_sum, _max = partial(_reduce, ADD, 0), partial(_reduce, MAXIMUM, -math.inf)


def _count(a: object, axis: Axes) -> int:
    """Return the number of entries that a reduction over `axis` combines into each result."""
    return math.prod(traced(a).shape[k] for k in _axes(traced(a), axis))


def _mean(a: object, axis: Axes = None, *, keepdims: bool = False) -> Any:
    return _sum(a, axis, keepdims=keepdims) / _count(a, axis)


def _var(a: object, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = (traced(a) - _mean(a, axis, keepdims=True)) ** 2
    return _sum(squares, axis, keepdims=keepdims) / max(_count(a, axis) - ddof, 0)


def _std(a: object, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    return np.sqrt(_var(a, axis, ddof=ddof, keepdims=keepdims))


def _nansum(a: object, axis: Axes = None, *, keepdims: bool = False) -> Traced:
    return _sum(where(UFUNCS["isnan"](a), 0, a), axis, keepdims=keepdims)


def cholesky(a: object, *, semidefinite: bool = False) -> Traced:
    """Factor a matrix. One that is not positive definite, or semidefinite, gives NaN."""
    matrix = as_real(node_of(a))
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise Untraceable(f"needs one square matrix, and has shape {matrix.shape}.")
    if isinstance(matrix, Constant):
        return traced(cholesky_root(matrix.values, semidefinite))
    return Traced(Cholesky(matrix.shape, (matrix,), semidefinite=semidefinite))


def _accumulate(op: Elementwise, start: float, a: object, axis: int | None = None) -> Traced:
    array = traced(a).flatten() if axis is None or not traced(a).shape else traced(a)
    node = as_real(array.node)
    return Traced(Accumulate(node.shape, (node,), axes=_axes(array, axis), op=op, start=start))


def _argmax(a: object, axis: int | None = None) -> Traced:
    array = traced(a).flatten() if axis is None else traced(traced(a).moved(np.moveaxis, axis, -1))
    best = (array == _max(array, -1, keepdims=True)) | (array != array)
    return _reduce(MINIMUM, math.inf, where(best, np.arange(array.shape[-1]), math.inf), -1)


def _matmul(a: object, b: object) -> Traced:
    first, second = traced(a), traced(b)
    if not (first.shape and second.shape) or first.shape[-1] != second.shape[-min(second.ndim, 2)]:
        shapes = f"{first.shape} and {second.shape}"
        raise InvalidInNumPy(f"takes the matrix product of shapes {shapes}.")
    if are_boolean(first, second):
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
    if are_boolean(indices):  # they count as 0 and 1, and are no mask
        indices = 1 * traced(indices) if is_traced(indices) else np.array(indices, int)
    return array[(*[slice(None)] * _axes(array, axis or 0)[0], indices)].copy()


def _select(conditions: Any, choices: Any, default: object = 0) -> object:
    for condition, choice in list(zip(conditions, choices, strict=True))[::-1]:
        default = where(condition, choice, default)
    return default


def _full_like(
    a: object, fill_value: object, dtype: DTypeLike | None = None, *, shape: Any = None
) -> Traced:
    whole = traced(a).shape if shape is None else np.empty(shape, bool).shape
    filled = Traced(graph.broadcast_to(node_of(fill_value), whole))
    return filled.astype(traced(a).dtype if dtype is None else dtype).as_array_like(traced(a))


def _nan_to_num(x: object, *, nan: object = 0.0, posinf: Any = None, neginf: Any = None) -> Traced:
    largest: Any = on_reals(_LARGEST)
    a, high = traced(x), largest if posinf is None else posinf
    low = -largest if neginf is None else neginf
    finite = where(a == math.inf, high, where(a == -math.inf, low, a))
    return where(a != a, nan, finite)


def _pad(array: Traced, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Any:
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        return array.moved(np.pad, pad_width, mode)
    if mode != "constant" or traced(constant_values).shape:
        raise Untraceable("pads by other than one constant, or copies of the array's entries.")
    widths = np.broadcast_to(pad_width, (array.ndim, 2))
    padded = _full_like(array, constant_values, shape=array.shape + widths.sum(axis=1))
    padded[tuple(slice(x, x + n) for (x, _), n in zip(widths, array.shape, strict=True))] = array
    return padded


def _diag(a: Traced, k: int = 0) -> Any:
    if a.ndim != 1:
        return a.moved(np.diag, k)
    return joined(lambda parts: np.concatenate(parts)[np.diag(parts[1], k)], ([0.0], a))


def _moving(function: Callable[..., Any], a: object, *options: Any, **named: Any) -> Any:
    """Trace one of the NumPy functions in `_MOVING`, which only rearrange entries."""
    return traced(a).moved(function, *options, **named)


def _register() -> None:
    UFUNCS["matmul"] = _matmul
    for name in _MOVING:
        FUNCTIONS[name] = partial(_moving, getattr(np, name))
    for name in "stack", "concatenate", "hstack", "vstack", "column_stack":
        FUNCTIONS[name] = partial(joined, getattr(np, name))
    FUNCTIONS.update(
        {
            "linalg.norm": lambda a, *, axis=None: np.sqrt(_sum(traced(a) ** 2, axis)),
            "linalg.cholesky": lambda a: cholesky(a),
            **dict.fromkeys(["max", "amax"], _max),
            **dict.fromkeys(["min", "amin"], partial(_reduce, MINIMUM, math.inf)),
            **dict.fromkeys(["round", "around"], _round),
        },
        zeros_like=lambda a, *x, **y: _full_like(a, 0, *x, **y),
        empty_like=lambda a, *x, **y: _full_like(a, 0, *x, **y),
        sum=_sum,
        prod=partial(_reduce, MULTIPLY, 1),
        any=partial(_reduce, OR, 0),
        all=partial(_reduce, AND, 1),
        mean=_mean,
        var=_var,
        std=_std,
        nansum=_nansum,
        trace=lambda a: _sum(_moving(np.diagonal, a), -1),
        cumsum=partial(_accumulate, ADD, 0),
        cumprod=partial(_accumulate, MULTIPLY, 1),
        argmax=_argmax,
        argmin=lambda a, axis=None: _argmax(0 - traced(a), axis),
        dot=_dot,
        outer=lambda a, b: traced(a).reshape(-1, 1) * traced(b).flatten(),
        where=where,
        select=_select,
        clip=_clip,
        diff=_diff,
        take=_take,
        diag=_diag,
        pad=_pad,
        nan_to_num=_nan_to_num,
        append=lambda a, b, axis=None: joined(lambda x: np.append(x[0], x[1], axis), (a, b)),
        full_like=_full_like,
        ones_like=lambda a, *x, **y: _full_like(a, 1, *x, **y),
        shape=lambda a: a.shape,
        ndim=lambda a: a.ndim,
        size=lambda a: a.size,
    )


_register()

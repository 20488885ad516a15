"""Checks of arguments that need no device."""

from __future__ import annotations

import numbers
import operator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pyopencl.array import Array

AnyArray: TypeAlias = "NDArray[Any] | Array"
MOST_PARTICLES = 2**31 - 1


def as_array(x: Any, name: str) -> AnyArray:
    """A device array as it is, and anything else through NumPy."""
    if type(x) is np.ndarray or isinstance(x, Array):
        return x
    if isinstance(x, np.ma.MaskedArray):
        raise ValueError(
            f"{name} is a masked array, whose mask would be ignored. "
            "Say what the masked entries are with .filled(value)."
        )
    try:
        return np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} must be an array with rows of one length: {error}") from error


def as_numbers(x: Any, name: str) -> AnyArray:
    """As `as_array`, for real numbers only."""
    array = as_array(x, name)
    kind = array.dtype.kind
    if kind in "fiub":
        return array
    if kind == "O" and isinstance(array, np.ndarray):
        for index, value in np.ndenumerate(array):
            if not isinstance(value, numbers.Real | np.bool_) and not hasattr(value, "as_tuple"):
                raise TypeError(
                    f"{name} must hold real numbers, but has a {type(value).__name__}"
                    f"{at(index)}. Pass a list or an array of floats."
                )
        try:
            return array.astype(np.float64)
        except OverflowError as error:
            raise ValueError(f"{name} holds a number too large for float64; rescale it") from error
    hint = "Take abs() or .real first." if kind == "c" else "Convert it with .astype(float)."
    found = {"c": "complex numbers", "U": "strings", "S": "strings"}.get(kind, array.dtype)
    raise TypeError(f"{name} must hold real numbers, not {found}. {hint}")


def as_count(value: Any, name: str, most: int | None = MOST_PARTICLES) -> int:
    """A whole number from 0 to `most`."""
    if type(value) is int and 0 <= value <= (most or 0):
        return value
    if isinstance(value, (bool, np.bool_)) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {value!r}. Round it with int().")
    count = operator.index(value)
    if count < 0:
        raise ValueError(f"{name} must be at least 0, not {count}")
    if most is not None and count > most:
        raise ValueError(f"{name} is {count}, and the limit is {_spell(most)}. Split the job.")
    return count


def as_float(value: Any, name: str) -> float:
    if np.ndim(value) or not isinstance(np.asarray(value).item(), numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    return float(value)


def as_shape(size: Any) -> tuple[int, ...]:
    lengths = size if isinstance(size, tuple | list) or np.ndim(size) else [size]
    return tuple(as_count(length, "size", None) for length in lengths)


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, (int, np.bool_, np.integer)):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _spell(limit: int) -> str:
    return f"2^31 - 1 = {limit}" if limit == MOST_PARTICLES else str(limit)


def at(index: tuple[int, ...]) -> str:
    """Where in an array something is, for a message."""
    if not index:
        return ""
    row = index[:-1] if len(index) > 2 else index[0]
    return f" at index {index[-1]}" + (f" of row {row}" if len(index) > 1 else "")


def first_true(mask: NDArray[np.bool_] | np.bool_) -> tuple[int, ...]:
    return tuple(int(k) for k in np.unravel_index(mask.argmax(), mask.shape))


def check_out(out: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if not isinstance(out, np.ndarray | Array) or isinstance(out, np.ma.MaskedArray):
        raise TypeError(f"out must be a plain NumPy or pyopencl array, not {type(out).__name__}")
    if out.dtype != dtype:
        raise _WrongOut(f"out has dtype {out.dtype}, but the result has {dtype}; pass that dtype")
    if tuple(out.shape) != shape:
        raise ValueError(f"out has shape {out.shape}, but the result has {shape}; pass that shape")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError("out is read-only; pass a writeable array")


class _WrongOut(TypeError, ValueError):
    """NumPy raises either for an `out` of the wrong dtype, so callers catch either."""

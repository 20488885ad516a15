"""Checks of arguments that need no device."""

from __future__ import annotations

import numbers
import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyopencl.array import Array
from typing_extensions import TypeVar

from . import foreign
from .arrays import DeviceArray, DType, Shape
from .errors import OutputTypeError

AnyArray: TypeAlias = "NDArray[Any] | Array"
Floats: TypeAlias = "NDArray[np.floating[Any]]"
Indices: TypeAlias = NDArray[np.int32]
ArrayInput: TypeAlias = ArrayLike | Array
"""A device array, or anything that NumPy can read."""
Output: TypeAlias = np.ndarray[Any, Any] | Array | foreign.SupportsDLPack
"""What `out` may be."""
Size: TypeAlias = int | np.integer[Any] | Sequence[int] | None
"""A length or a shape."""

# The type of `out`, which is returned. The default is the type of the result without one.
DeviceOut = TypeVar("DeviceOut", bound=Output, default=DeviceArray)
HostOut = TypeVar("HostOut", bound=Output, default=NDArray[Any])
IndexOut = TypeVar("IndexOut", bound=Output, default=Indices)

MOST_PARTICLES = 2**31 - 1
_USER_DEFINED = 2  # the `isbuiltin` of a dtype from another package


def as_array(x: object, name: str) -> AnyArray:
    """Return a device array as it is, and anything else as a NumPy array."""
    if type(x) is np.ndarray or isinstance(x, Array):
        return x
    if foreign.has_mask(x):
        raise ValueError(
            f"{name} is a masked array, whose mask would be ignored. "
            "Say what the masked entries are with .filled(value)."
        )
    try:
        return foreign.to_numpy(x)
    except ValueError as error:
        raise ValueError(f"{name} must be an array with rows of one length: {error}") from error


_HINTS = {
    "c": "Take abs() or .real first.",
    "m": "Divide it by a unit, such as np.timedelta64(1, 'D').",
    "M": "Subtract an origin, and divide by a unit such as np.timedelta64(1, 'D').",
}


def as_numbers(x: object, name: str, gaps: bool = False) -> AnyArray:
    """Return `x` as a device or NumPy array of real numbers, or raise `TypeError`.

    With `gaps`, masked and null entries become NaN.
    """
    array = as_array(foreign.unmasked(x) if gaps and foreign.has_mask(x) else x, name)
    kind = array.dtype.kind
    if kind in "fiub" and array.dtype.isbuiltin != _USER_DEFINED:
        return array
    if isinstance(array, np.ndarray) and kind == "O":
        return _from_objects(array, name, gaps)
    if isinstance(array, np.ndarray) and np.can_cast(array.dtype, np.float32):
        return array.astype(np.float32)  # bfloat16 and its kin
    hint = _HINTS.get(kind, "Convert it with .astype(float).")
    contents = {"c": "complex numbers", "U": "strings", "S": "strings"}.get(kind, array.dtype)
    raise TypeError(f"{name} must hold real numbers, not {contents}. {hint}")


def _from_objects(array: NDArray[np.object_], name: str, gaps: bool) -> NDArray[np.float64]:
    """Convert an array of Python objects to float64, entry by entry."""
    converted = np.empty(array.shape)
    for index, value in np.ndenumerate(array):
        if gaps and foreign.is_null(value):
            converted[index] = np.nan
        elif isinstance(value, numbers.Real | np.bool_) or hasattr(value, "as_tuple"):
            try:
                converted[index] = value
            except OverflowError as error:
                message = f"{name} holds a number too large for float64; rescale it"
                raise ValueError(message) from error
        else:
            # One word makes pandas read a whole column as text, so blame that entry if it exists.
            words = (entry for entry in np.ndenumerate(array) if _is_word(entry[1]))
            index, value = next(words, (index, value))
            raise TypeError(
                f"{name} must hold real numbers, but has a {type(value).__name__}"
                f"{at(index)}, {value!r:.40}. Pass a list or an array of floats."
            )
    return converted


def _is_word(value: object) -> bool:
    """Whether the value is a string that does not spell a number."""
    number = r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*"
    return isinstance(value, str) and not re.fullmatch(number, value)


def as_count(value: Any, name: str, most: int | None = MOST_PARTICLES) -> int:
    """Check that an argument is an integer from 0 to `most`, and return it as an `int`."""
    if type(value) is int and 0 <= value <= (most or 0):
        return value
    try:
        count = operator.index(None if isinstance(value, bool | np.bool_) else value)  # type: ignore[arg-type]
    except TypeError:
        advice = " Round it with int()." if isinstance(value, float | np.floating) else ""
        raise TypeError(f"{name} must be an integer, not {value!r:.60}.{advice}") from None
    if count < 0:
        raise ValueError(f"{name} must be at least 0, not {count}")
    if most is not None and count > most:
        limit = f"2^31 - 1 = {most}" if most == MOST_PARTICLES else most
        raise ValueError(f"{name} is {count}, and the limit is {limit}. Split the job.")
    return count


def as_float(value: object, name: str) -> float:
    if isinstance(value, float) or type(value) is int:
        return float(value)
    array = foreign.to_numpy(value)
    if array.ndim or not isinstance(array.item(), numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    return float(array.item())


def as_shape(size: object) -> tuple[int, ...]:
    """Check a `size` argument, which is a length or a sequence of lengths, and return a shape."""
    if type(size) is int and size >= 0:
        return (size,)
    lengths: Any = size if isinstance(size, tuple | list) or np.ndim(size) else [size]  # type: ignore[arg-type]
    return tuple(as_count(length, "size", None) for length in lengths)


def as_flag(value: object, name: str) -> bool:
    if type(value) is not bool and not isinstance(value, (int, np.bool_, np.integer)):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def require_version(state: Mapping[str, object], what: str, newest: int) -> None:
    """Refuse a pickle from a later release."""
    if state["version"] not in range(1, newest + 1):
        raise ValueError(
            f"The pickled {what} has version {state['version']!r}, and this release reads up to "
            f"version {newest}. Upgrade clresample."
        )


def at(index: tuple[int, ...]) -> str:
    """Format an array index for an error message, such as " at index 3 of row 1"."""
    if not index:
        return ""
    row = index[:-1] if len(index) > 2 else index[0]
    return f" at index {index[-1]}" + (f" of row {row}" if len(index) > 1 else "")


def first_true(mask: NDArray[np.bool_] | np.bool_) -> tuple[int, ...]:
    """Return the index of the first true entry, in C order."""
    return tuple(int(k) for k in np.unravel_index(mask.argmax(), mask.shape))


def as_output(out: object, shape: Shape | None = None, dtype: DType | None = None) -> AnyArray:
    """Check an `out` argument against the result, and return an array that shares its memory."""
    if not isinstance(out, np.ndarray | Array) and hasattr(out, "__dlpack__"):
        out = foreign.writable(out, "out")
    if not isinstance(out, np.ndarray | Array) or isinstance(out, np.ma.MaskedArray):
        raise TypeError(
            f"out must be a plain NumPy or pyopencl array, or a tensor, not {type(out).__name__}"
        )
    if dtype is not None and out.dtype != dtype:
        message = f"out has dtype {out.dtype}, but the result has {dtype}; pass that dtype"
        raise OutputTypeError(message)
    if shape is not None and tuple(out.shape) != shape:
        raise ValueError(f"out has shape {out.shape}, but the result has {shape}; pass that shape")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError("out is read-only; pass a writeable array")
    return out

"""Takes weights in, and words what is wrong with them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._runtime.arguments import AnyArray, as_count, as_flag, as_numbers, at
from .._runtime.call import Call
from .rows import FLOAT32, FLOAT64, Rows


def as_weights(weights: Any) -> AnyArray:
    """Check all that the shape and the dtype can show."""
    array = as_numbers(weights, "weights")
    shape = array.shape
    if not 1 <= len(shape) <= 2:
        raise ValueError(
            f"weights must have one axis (N,) or two (batch, N), not shape {shape}. Reshape them."
        )
    if array.size == 0:
        raise ValueError(f"There are no weights: the array of shape {shape} is empty. Pass some.")
    if len(shape) == 2 and shape[1] == 1 and shape[0] > 1:
        raise ValueError(
            f"weights is a column of shape {shape}, which would be {shape[0]} rows of one "
            "particle each. Pass weights.ravel()."
        )
    as_count(shape[-1], "The number of weights in a row")
    return array


def is_single(array: AnyArray) -> bool:
    """Whether such weights run in float32. All others run in float64."""
    return array.dtype.kind == "f" and array.dtype.itemsize <= 4


class Weights(Rows):
    """Weights on the device, in float32 or float64.

    `arithmetic` says that kernels will compute with linear weights. Those, and log-weights, are
    narrowed on the host for a device without fp64, after taking `shift` out of each row: a term of
    log-weights, and the exponent of a factor of linear ones.
    """

    def __init__(
        self, call: Call, array: AnyArray, log: bool, arithmetic: bool = False, out: object = None
    ) -> None:
        self.array = array
        self.log = as_flag(log, "log")
        self.batch: tuple[int, ...] = tuple(array.shape[:-1])
        self.shift: NDArray[Any] | None = None
        single = is_single(array)
        self.precision = dtype = FLOAT32 if single else FLOAT64
        narrow = not single and not call.fp64 and (log or arithmetic)
        if isinstance(array, np.ndarray) and (narrow or array.dtype.itemsize > 8):
            dtype = FLOAT32 if narrow else FLOAT64
            call.runtime.require_room(array.size * dtype.itemsize, "the weights")
            array, self.shift = _centred(array, self.log, dtype)
        view = call.read(array, dtype, "the weights", out)
        n = int(array.shape[-1])
        super().__init__(call, view, int(array.size) // n, n, dtype, "log" if log else "linear")

    def check(self) -> None:
        self.judge(self.explain)

    def to_host(self, row: int) -> NDArray[Any]:
        """A row as it was given, to word an error from."""
        return self.call.to_host(self.array[row] if self.batch else self.array)

    def explain(self, row: int) -> ValueError:
        where = (row,) if self.batch else ()
        values = self.to_host(row)
        name = "log-weight" if self.log else "weight"
        with np.errstate(invalid="ignore"):
            bad = ~(values < np.inf) if self.log else ~((values >= 0) & (values < np.inf))
        if not bad.any():
            return ValueError(
                f"All {name}s{f' of row {row}' if where else ''} are "
                f"{'-inf' if self.log else 'zero'}, so there is nothing to draw from. "
                + ("Check the likelihood." if self.log else "If they underflowed, pass log=True.")
            )
        index = int(bad.argmax())
        value, subject = values[index], f"The {name}{at((*where, index))}"
        if np.isnan(value):
            nothing = "-inf" if self.log else "0"
            return ValueError(f"{subject} is NaN. Give a particle that cannot be chosen {nothing}.")
        if value > 0:
            hint = "Check the likelihood." if self.log else "Pass their logarithms, with log=True."
            return ValueError(f"{subject} is +inf, and must be finite. {hint}")
        return ValueError(f"{subject} is negative ({value}). For log-weights, pass log=True.")


def _centred(
    array: NDArray[Any], log: bool, dtype: np.dtype[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The rows in a narrower dtype, moved so that they fit. What was invalid stays invalid."""
    array = array.astype(np.promote_types(array.dtype, np.float64), copy=False)
    top = array.max(axis=-1, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(all="ignore"):
        if log:
            return (array - top).astype(dtype), top[..., 0]
        exponent = np.frexp(top)[1]
        scaled = np.where(array < 0, -1, np.ldexp(array, -exponent))
        return scaled.astype(dtype), exponent[..., 0]

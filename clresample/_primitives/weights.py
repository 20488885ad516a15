"""Validates weights, takes them to the device, and makes the error messages for bad ones."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyopencl.array import Array

from .._runtime.arguments import MOST_PARTICLES, AnyArray, as_count, as_flag, as_numbers, at
from .._runtime.arrays import FLOAT32, FLOAT64, NULL, View, new
from .._runtime.call import Call
from .rows import Rows


def as_weights(weights: object) -> AnyArray:
    """Convert a `weights` argument to an array, and validate its shape and dtype.

    The values are validated later, by the kernels.
    """
    plain = (
        type(weights) is np.ndarray or isinstance(weights, Array)
    ) and weights.dtype.char in "fd"
    array: AnyArray = weights if plain else as_numbers(weights, "weights")  # type: ignore[assignment]
    shape = array.shape
    if len(shape) == 1 and 0 < shape[0] <= MOST_PARTICLES:
        return array
    if not 1 <= len(shape) <= 2:
        raise ValueError(
            f"weights must have one axis (N,) or two (batch, N), not shape {shape}. Reshape them."
        )
    if shape[-1] == 0:
        raise ValueError(f"There are no weights: the array of shape {shape} is empty. Pass some.")
    if len(shape) == 2 and shape[1] == 1 and shape[0] > 1:
        raise ValueError(
            f"weights is a column of shape {shape}, which would be {shape[0]} rows of one "
            "particle each. Pass weights.ravel()."
        )
    as_count(shape[-1], "The number of weights in a row")
    return array


def precision_of(array: AnyArray) -> np.dtype[Any]:
    """Return the float dtype in which kernels process weights of this array's dtype."""
    return FLOAT32 if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else FLOAT64


def read_weights(
    call: Call, array: AnyArray, log: bool, arithmetic: bool = False, out: object = None
) -> Weights:
    """Take weights to the device, in float32 or float64.

    `arithmetic` says that kernels will compute with linear weights, and not just with their bits.
    Such weights, and log-weights, are narrowed on the host for a device without fp64.
    """
    log, dtype = log if type(log) is bool else as_flag(log, "log"), precision_of(array)
    values, shift = array, None
    narrow = dtype is FLOAT64 and (log or arithmetic) and not call.fp64
    if (narrow or array.dtype.itemsize > 8) and isinstance(array, np.ndarray):
        dtype = FLOAT32 if narrow else FLOAT64
        call.runtime.require_room(array.size * dtype.itemsize, "the weights")
        values, shift = _rescale_and_narrow(array, log, dtype)
    view, n = call.read(values, dtype, "the weights", out), int(array.shape[-1])
    rows = new(Rows, (view, int(array.size) // n, n, "log" if log else "linear", NULL))
    return new(Weights, (rows, array, shift))


class Weights(NamedTuple):
    """A user's weights on the device, with the original array for error messages."""

    rows: Rows
    given: AnyArray | None = None  # the user's array. Without it, errors are made from the rows
    # What narrowing took out of each row: a term of log-weights, or the exponent of a factor.
    shift: NDArray[Any] | None = None

    @property
    def log(self) -> bool:
        return self.rows.kind == "log"

    def with_rows(self, **changes: Any) -> Weights:
        """Return a copy in which these fields of `rows` are replaced."""
        return self._replace(rows=self.rows._replace(**changes))

    def check(self, call: Call, status: View) -> None:
        """Arrange to raise when the call ends, if the kernels flag a row of invalid weights."""
        call.check(status, self.rows.n_rows, partial(self.explain, call))

    def place(self, row: int) -> tuple[int, ...]:
        """Return the index of a row in the user's array: ``(row,)``, or ``()`` without a batch."""
        return (row,) if self.given is not None and len(self.given.shape) == 2 else ()

    def to_host(self, call: Call, row: int) -> NDArray[Any]:
        """Return one row of the weights as a NumPy array, as the user gave it if possible."""
        if self.given is None:
            return call.fetch(self.rows.values.skip(row * self.rows.n), self.rows.n)
        return call.to_host(self.given[row] if self.place(row) else self.given)

    def explain(self, call: Call, row: int) -> ValueError:
        """Return the error for a refused row: its first invalid weight, or that all are zero."""
        where, values = self.place(row), self.to_host(call, row)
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


def _rescale_and_narrow(
    array: NDArray[Any], log: bool, dtype: np.dtype[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Rescale each row by its maximum, and convert it to a narrower dtype.

    Returns the rows and the `shift` of `Weights`. An invalid weight stays invalid.
    """
    array = array.astype(np.promote_types(array.dtype, np.float64), copy=False)
    maximum = array.max(axis=-1, keepdims=True)
    maximum = np.where(np.isfinite(maximum), maximum, 0)
    with np.errstate(all="ignore"):
        if log:
            return (array - maximum).astype(dtype), maximum[..., 0]
        exponent = np.frexp(maximum)[1]
        scaled = np.where(array < 0, -1, np.ldexp(array, -exponent))
        return scaled.astype(dtype), exponent[..., 0]

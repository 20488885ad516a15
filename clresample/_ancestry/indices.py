"""Validates arrays of indices, takes them to the device, and makes their error messages."""

from __future__ import annotations

import numpy as np

from .._primitives.rows import Rows
from .._runtime.arguments import AnyArray, as_array, as_count, at, first_true
from .._runtime.arrays import INT32
from .._runtime.call import Call


def as_indices(x: object, name: str) -> AnyArray:
    """Convert an argument to an integer array of one or two axes. Its values are not checked."""
    array = as_array(x, name)
    if array.size == 0 and isinstance(x, list | tuple | range):
        array = array.astype(INT32)  # NumPy makes floats of an empty list
    boxed = array.dtype == object  # as from pandas
    if boxed and isinstance(array, np.ndarray) and set(map(type, array.flat)) <= {int}:
        array = np.array(array.tolist(), None if array.size else INT32).reshape(array.shape)
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {array.dtype}. Convert with .astype(int).")
    if not 1 <= len(array.shape) <= 2:
        raise ValueError(
            f"{name} must have one axis or two (batch, N), not shape {array.shape}. Reshape it."
        )
    as_count(array.shape[-1], f"The length of a row of {name}")
    return array


def read_indices(call: Call, array: AnyArray, name: str, out: object = None) -> Rows:
    """Take indices to the device. Kernels read them as unsigned, so a negative one is too large."""
    dtype = array.dtype.newbyteorder("=") if array.dtype.itemsize >= 4 else INT32
    count = int(array.shape[0]) if len(array.shape) == 2 else 1
    return Rows(call.read(array, dtype, name, out), count, int(array.shape[-1]), "integer")


def out_of_range(call: Call, ancestors: AnyArray, n: int) -> ValueError:
    """Return the error that names the first ancestor outside ``[0, n)``."""
    values = call.to_host(ancestors)
    index = first_true((values < 0) | (values >= np.int64(n)))
    return ValueError(
        f"The ancestor{at(index)} is {values[index]}, which is out of range for {n} particles. "
        f"Ancestors must be in [0, {n})."
    )

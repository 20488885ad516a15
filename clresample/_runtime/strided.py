"""Copies between strided device arrays of any dtype and contiguous buffers."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from pyopencl.array import Array

from .templates import C_NAMES

if TYPE_CHECKING:
    from .call import Call


def pack(call: Call, array: Array, packed: Any, dtype: np.dtype[Any]) -> None:
    """Write the elements of the array in C order, converted to the dtype."""
    if array.dtype == dtype:
        _move(call, array, packed, "pack")
        return
    native = array.dtype.newbyteorder("=")
    names = {**C_NAMES, np.dtype(np.bool_): "uchar", np.dtype(np.float16): "half"}
    if native not in names:
        raise TypeError(f"No kernel reads {array.dtype} on the device. Convert it to {dtype}.")
    size = native.itemsize
    aligned = all(step % size == 0 for step in (array.offset, *array.strides))
    order = "swapped" if native != array.dtype else "aligned" if aligned else "unaligned"
    axes = list(zip(array.shape, array.strides, strict=True))
    types = {"source": names[native], "target": names[dtype]}
    fp64 = native.kind == "f" and native != dtype and "double" in types.values()
    _launch(call, array, packed, axes, "pack", order=order, uses_fp64=fp64, **types)


def unpack(call: Call, packed: Any, array: Array) -> None:
    _move(call, array, packed, "unpack")


def _move(call: Call, array: Array, packed: Any, direction: str) -> None:
    size = array.dtype.itemsize
    unit = math.gcd(8, size, int(array.offset), *map(int, array.strides))
    name = C_NAMES[np.dtype(f"u{unit}")]
    axes = [*zip(array.shape, array.strides, strict=True), (size // unit, unit)]
    _launch(call, array, packed, axes, direction, source=name, target=name, order="aligned")


def _launch(
    call: Call, array: Array, packed: Any, axes: list[Any], direction: str, **options: Any
) -> None:
    axes = [(int(length), int(stride)) for length, stride in axes if length != 1] or [(1, 0)]
    count = math.prod(length for length, _ in axes)
    if count:
        program = call.program("runtime/strided", count, axes=len(axes), **options)
        parts = program.parts(1, 2 * count)
        geometry = [number for axis in axes for number in axis]
        call.run(
            program, (direction,), 1, parts, array.base_data, array.offset, packed, count, *geometry
        )

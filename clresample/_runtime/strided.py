"""Copies between strided device arrays of any dtype and contiguous ones."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from pyopencl.array import Array

from .arrays import View, view_of
from .commands import Commands
from .declarations import C_NAMES
from .plans import Grid, pipeline

Axes = Sequence[tuple[int, int]]  # the length of each axis, and its stride in bytes
_READABLE = {**C_NAMES, np.dtype(np.bool_): "uchar", np.dtype(np.float16): "half"}


def pack(commands: Commands, array: Array, packed: View) -> None:
    """Write the elements of the array in C order, converted to the dtype of `packed`."""
    view, axes = view_of(array, commands.runtime.pool), _axes(array)
    if array.dtype == packed.dtype:
        move(commands, "pack", view, axes, packed)
        return
    native = array.dtype.newbyteorder("=")
    if native not in _READABLE:
        raise TypeError(
            f"No kernel reads {array.dtype} on the device. Convert it to {packed.dtype}."
        )
    aligned = all(step % native.itemsize == 0 for step in (array.offset, *array.strides))
    order = "swapped" if native != array.dtype else "aligned" if aligned else "unaligned"
    types = _READABLE[native], _READABLE[packed.dtype]
    _launch(commands, "pack", view, axes, packed, types, order)


def unpack(commands: Commands, packed: View, array: Array) -> None:
    move(commands, "unpack", view_of(array, commands.runtime.pool), _axes(array), packed)


def move(commands: Commands, kernel: str, strided: View, axes: Axes, packed: View) -> None:
    """Pack or unpack without conversion, in the widest integers that stay aligned."""
    size = strided.dtype.itemsize
    unit = math.gcd(8, size, strided.offset, *(stride for _, stride in axes))
    name = C_NAMES[np.dtype(f"u{unit}")]
    _launch(
        commands, kernel, strided, [*axes, (size // unit, unit)], packed, (name, name), "aligned"
    )


def _axes(array: Array) -> Axes:
    return [(int(n), int(stride)) for n, stride in zip(array.shape, array.strides, strict=True)]


def _launch(
    commands: Commands,
    kernel: str,
    strided: View,
    axes: Axes,
    packed: View,
    types: tuple[str, str],
    order: str,
) -> None:
    axes = [axis for axis in axes if axis[0] != 1] or [(1, 0)]
    n = math.prod(length for length, _ in axes)
    if n:
        commands.launch(
            pipeline("runtime/strided", kernel, axes=len(axes), types=types, order=order),
            Grid(1, n, work=2 * n),
            strided=strided,
            packed=packed,
            n=n,
            **geometry(axes),
        )


def geometry(axes: Axes) -> dict[str, int]:
    """Name the numbers that kernels/runtime/defs.mako declares for some axes."""
    lengths = {f"length{k}": length for k, (length, _) in enumerate(axes)}
    return {**lengths, **{f"stride{k}": stride for k, (_, stride) in enumerate(axes)}}

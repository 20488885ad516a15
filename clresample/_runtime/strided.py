"""Copies between strided device arrays of any dtype and contiguous ones."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyopencl as cl
from pyopencl.array import Array

from .arrays import View, view_of
from .commands import Commands
from .declarations import C_NAMES
from .plans import Grid, pipeline

Axes = Sequence[tuple[int, int]]  # the length of each axis, and its stride in bytes
_READABLE = {**C_NAMES, np.dtype(np.bool_): "uchar", np.dtype(np.float16): "half"}


def pack(commands: Commands, array: Array, packed: View) -> None:
    """Copy a strided array into `packed` in C order, converting it to that view's dtype."""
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
    _launch(commands, "pack", view, axes, packed, types=types, order=order)


def unpack(commands: Commands, packed: View, array: Array) -> None:
    """Copy contiguous elements into a strided array of the same dtype."""
    move(commands, "unpack", view_of(array, commands.runtime.pool), _axes(array), packed)


def move(commands: Commands, kernel: str, strided: View, axes: Axes, packed: View) -> None:
    """Copy between a strided and a contiguous device array, by the kernel "pack" or "unpack".

    Nothing is converted, so it moves the widest aligned integers.
    """
    size = strided.dtype.itemsize
    unit = math.gcd(8, size, strided.offset, *(stride for _, stride in axes))
    name = C_NAMES[np.dtype(f"u{unit}")]
    axes = [*axes, (size // unit, unit)]
    _launch(commands, kernel, strided, axes, packed, types=(name, name), order="aligned")


def _axes(array: Array) -> Axes:
    return [(int(n), int(stride)) for n, stride in zip(array.shape, array.strides, strict=True)]


def _launch(
    commands: Commands, kernel: str, strided: View, axes: Axes, packed: View, **options: object
) -> None:
    """Launch a kernel of kernels/runtime/strided.cl.mako, with the template's options."""
    axes = [axis for axis in axes if axis[0] != 1] or [(1, 0)]
    n = math.prod(length for length, _ in axes)
    if n:
        options["in_svm"] = isinstance(strided.buffer, cl.SVMPointer)
        copy = pipeline("runtime/strided", kernel, axes=len(axes), **options)
        grid = Grid(1, n, work=2 * n)
        commands.launch(copy, grid, strided=strided, packed=packed, n=n, **geometry(axes))


def geometry(axes: Axes) -> dict[str, int]:
    """Return the axes' lengths and strides as the arguments that runtime/defs.mako declares."""
    lengths = {f"length{k}": length for k, (length, _) in enumerate(axes)}
    return {**lengths, **{f"stride{k}": stride for k, (_, stride) in enumerate(axes)}}

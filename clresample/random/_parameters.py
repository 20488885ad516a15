"""The parameters of a distribution: scalars, or arrays that broadcast without being copied out."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyopencl.array import Array

from .._runtime.arguments import as_numbers, as_shape, at, first_true
from .._runtime.call import Call


class Parameter:
    """`rule` names a check in kernels/random/distributions.mako."""

    def __init__(self, name: str, value: Any, rule: str, dtype: np.dtype[Any]) -> None:
        self.name = name
        self.rule = rule
        self.dtype = dtype
        self.array = as_numbers(value, name)
        self.shape = tuple(int(length) for length in self.array.shape)
        self.scalar: Any = None
        if not isinstance(self.array, Array) and self.array.size == 1:
            self.scalar = self._narrowed(self.array).reshape(())[()]

    def _narrowed(self, values: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            return values.astype(self.dtype, copy=False)

    def fault(self, values: NDArray[Any]) -> ValueError | None:
        """What is wrong with the first of these values that the kernel would refuse."""
        x = self._narrowed(values)
        least = self.dtype.type(1e-36 if self.dtype == np.float32 else 1e-300)
        valid, demand = np.isfinite(x), "finite"
        if self.rule == "non-negative":
            valid, demand = valid & ~np.signbit(x), "finite and not negative"
        elif self.rule == "positive":
            valid, demand = valid & (x >= least), f"finite and positive (at least {least:.0e})"
        elif self.rule == "concentration":
            valid = valid & ((x >= least) | (x == 0))
            demand = f"finite, and 0 or positive (at least {least:.0e})"
        if valid.all():
            return None
        index = first_true(~valid)
        found = "NaN" if np.isnan(values[index]) else values[index]
        return ValueError(
            f"{self.name} is {found}{at(index)}. It must be {demand} in {self.dtype}."
        )

    def bind(self, call: Call, shape: tuple[int, ...], out: object) -> tuple[Any, tuple[Any, ...]]:
        """The form and the arguments by which kernels/random/sample.cl.mako reads it."""
        if self.scalar is not None:
            return "scalar", (self.scalar,)
        array = self.array
        if isinstance(array, np.ndarray):
            # An axis that is already broadcast stays so.
            array = array[tuple(slice(None if step else 1) for step in array.strides)]
        with np.errstate(over="ignore"):
            view = call.read(array, self.dtype, self.name, out)
        axes = _broadcast_axes(tuple(array.shape), shape)
        if len(axes) == 1 and axes[0][1]:
            return "full", tuple(view)
        return len(axes), (*view, *(number for axis in axes for number in axis))


def _broadcast_axes(own: tuple[int, ...], shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """The (length, stride) of each axis of the result, with neighbours merged where they can be."""
    own = (1,) * (len(shape) - len(own)) + own
    axes: list[tuple[int, int]] = []
    for k, length in enumerate(shape):
        stride = math.prod(own[k + 1 :]) if own[k] > 1 else 0
        if axes and length > 1 and bool(axes[-1][1]) == bool(stride):
            axes[-1] = axes[-1][0] * length, stride
        elif length > 1:
            axes.append((length, stride))
    return axes or [(1, 0)]


def result_shape(shapes: list[tuple[int, ...]], size: Any, out: Any) -> tuple[int, ...]:
    """As NumPy has it: `size`, else that of `out`, else that of the parameters together."""
    asked = getattr(out, "shape", None) if size is None else as_shape(size)
    if not any(shapes):
        return tuple(asked or ())
    try:
        shape = np.broadcast_shapes(*shapes, *([] if asked is None else [asked]))
    except ValueError:
        shape = None
    if shape is None or (asked is not None and shape != tuple(asked)):
        target = "together" if asked is None else f"to the size {asked}"
        raise ValueError(
            f"Parameters of shape {' and '.join(map(str, shapes))} do not broadcast {target}. "
            "Reshape them, or change the size."
        )
    return shape

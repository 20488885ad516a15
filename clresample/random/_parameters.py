"""The parameters of a distribution: scalars, or arrays that broadcast without being copied out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime.arguments import AnyArray, as_numbers, as_shape, at, first_true
from .._runtime.call import Call
from .._runtime.strided import geometry

_ORDINARY = 1e-30, 1e30  # every rule allows a number between these, in either precision


class Parameter(NamedTuple):
    """One parameter of a distribution. The host checks a scalar, and the kernel an array."""

    name: str
    rule: str  # names a check in kernels/random/distributions.mako
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    scalar: float | None
    array: AnyArray | None

    @classmethod
    def read(cls, name: str, value: object, rule: str, dtype: np.dtype[Any]) -> Parameter:
        """Make a parameter from a user's argument. A scalar that breaks `rule` raises here."""
        if type(value) is float or (type(value) is int and abs(value) < 2**53):
            least = -_ORDINARY[1] if rule == "finite" else _ORDINARY[0]
            if least < value < _ORDINARY[1]:
                return cls(name, rule, dtype, (), value, None)
        array = as_numbers(value, name)
        given = cls(name, rule, dtype, tuple(map(int, array.shape)), None, array)
        if not isinstance(array, np.ndarray) or array.size != 1 or rule == "concentration":
            return given
        if fault := given.fault(array):
            raise fault
        return given._replace(scalar=array.astype(dtype).item(), array=None)

    def fault(self, values: NDArray[Any]) -> ValueError | None:
        """Return the error for the first of these values that the kernel would refuse."""
        with np.errstate(over="ignore"):
            x = values.astype(self.dtype, copy=False)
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
        shown = "NaN" if np.isnan(values[index]) else values[index]
        return ValueError(
            f"{self.name} is {shown}{at(index)}. It must be {demand} in {self.dtype}."
        )

    def bind(self, call: Call, shape: tuple[int, ...], out: object) -> tuple[str | int, object]:
        """Upload the parameter. Return how the kernel is to index it, and its kernel argument.

        The access is "scalar", "full" for an array of the result's shape, or else the number of its
        `_broadcast_axes`.
        """
        array = self.array
        if array is None:
            return "scalar", self.scalar
        if isinstance(array, np.ndarray):
            # An axis that is already broadcast stays so.
            array = array[tuple(slice(None if step else 1) for step in array.strides)]
        with np.errstate(over="ignore"):
            view = call.read(array, self.dtype, self.name, out)
        axes = _broadcast_axes(tuple(array.shape), shape)
        if len(axes) == 1 and axes[0][1]:
            return "full", SimpleNamespace(values=view)
        return len(axes), SimpleNamespace(values=view, **geometry(axes))


def bind_all(
    call: Call, parameters: Sequence[Parameter], shape: tuple[int, ...], out: object
) -> tuple[SimpleNamespace, tuple[tuple[str, str | int, str], ...]]:
    """Upload a distribution's parameters. Return their kernel argument, and the template's option.

    Those are the `Inputs` of kernels/random/parameters.cl.mako, and its `names`.
    """
    inputs, names = SimpleNamespace(n=math.prod(shape)), []
    for name, parameter in zip("ab", parameters, strict=False):
        access, argument = parameter.bind(call, shape, out)
        setattr(inputs, name, argument)
        names.append((name, access, parameter.rule))
    return inputs, tuple(names)


def _broadcast_axes(source: tuple[int, ...], shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """Return (length, stride) for each axis of `shape`, to read an array of shape `source`.

    The stride of a broadcast axis is 0. Neighbouring axes are merged where possible.
    """
    source = (1,) * (len(shape) - len(source)) + source
    axes: list[tuple[int, int]] = []
    for k, length in enumerate(shape):
        stride = math.prod(source[k + 1 :]) if source[k] > 1 else 0
        if axes and length > 1 and bool(axes[-1][1]) == bool(stride):
            axes[-1] = axes[-1][0] * length, stride
        elif length > 1:
            axes.append((length, stride))
    return axes or [(1, 0)]


def result_shape(shapes: list[tuple[int, ...]], size: object, out: object) -> tuple[int, ...]:
    """Return `size`, else the shape of `out`, else that of the parameters, as NumPy does."""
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

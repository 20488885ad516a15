"""Moves particles to where their offspring go."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyopencl as cl
from pyopencl.array import Array

from .._primitives.rows import Rows
from .._runtime.arguments import AnyArray, as_array, as_count, at, first_true
from .._runtime.call import Call, View
from .indices import as_indices, out_of_range, read_indices

_UNITS = {1: "uchar", 2: "ushort", 4: "uint", 8: "ulong"}


def gather(
    particles: Any,
    ancestors: Any,
    *,
    out: Any = None,
    check: bool = True,
    queue: cl.CommandQueue | None = None,
) -> Any:
    """``particles[ancestors]``, for particles of any dtype and trailing shape.

    A batch of ancestors ``(batch, M)`` picks row by row from particles ``(batch, N, ...)``, or from
    one shared row ``(N,)``. An ancestor outside ``[0, N)`` is a ValueError; with ``check=False``
    and device arrays, the result of its row is undefined instead.

    >>> clr.gather([[0, 1], [2, 3], [4, 5]], [2, 2, 0])
    array([[4, 5],
           [4, 5],
           [0, 1]])
    """
    source, indices = as_particles(particles), as_indices(ancestors, "ancestors")
    axis = _particle_axis(source, indices)
    n, trailing = int(source.shape[axis]), tuple(source.shape[axis + 1 :])
    with Call(source, indices, out, queue=queue) as call:
        result, target = call.result((*indices.shape, *trailing), source.dtype, out)
        if indices.size == 0:
            return result
        rows = read_indices(call, indices, "the ancestors", out)
        if axis == 0:
            rows.n, rows.count = as_count(rows.n * rows.count, "The number of ancestors"), 1
        origin = call.read(source, source.dtype, "the particles", out)
        alignment = math.gcd(address(source), address(result))
        move(rows, origin, target, (n, *trailing), source.dtype.itemsize, alignment)
        if check or isinstance(result, np.ndarray):
            rows.judge(lambda _: out_of_range(call, indices, n))
    return result


def gather_inplace(
    particles: Any, ancestors: Any, *, check: bool = True, queue: cl.CommandQueue | None = None
) -> Any:
    """``particles[:] = particles[ancestors]``, for ancestors from `permute`. Returns the particles.

    Only the dead are written. Other ancestors are a ValueError, and then nothing moves.

    >>> clr.gather_inplace(np.array([10, 11, 12]), clr.permute([1, 1, 2]))
    array([11, 11, 12])
    """
    if not isinstance(particles, np.ndarray | Array):
        raise TypeError(
            f"particles must be a NumPy or pyopencl array to be changed in place, not a "
            f"{type(particles).__name__}. Use gather."
        )
    array, indices = as_particles(particles), as_indices(ancestors, "ancestors")
    axes = len(indices.shape)
    if array.shape[:axes] != indices.shape:
        raise ValueError(
            f"Particles of shape {array.shape} need one ancestor each to move in place, and the "
            f"ancestors have shape {indices.shape}. Use gather."
        )
    if isinstance(array, np.ndarray) and not array.flags.writeable:
        raise ValueError("particles is read-only. Pass a writeable array, or use gather.")
    with Call(array, indices, queue=queue) as call:
        if indices.size:
            rows = read_indices(call, indices, "the ancestors", array)
            view, refused, shape = call.update(array), call.flag(), array.shape[axes - 1 :]
            move(rows, view, view, shape, array.dtype.itemsize, address(array), refused)
            if check or isinstance(array, np.ndarray):
                call.judge(refused, 1, lambda _: _not_permuted(call, indices))
    return particles


def move(
    ancestors: Rows,
    origin: View,
    target: View,
    shape: tuple[int, ...],
    itemsize: int,
    alignment: int = 0,
    refused: Any = None,
) -> None:
    """Gather rows of particles of a shape. With a flag for `refused`, do so in place."""
    nbytes = itemsize * math.prod(shape[1:])
    offsets = [view.offset * itemsize for view in (origin, target)]
    unit = math.gcd(8, nbytes, *offsets, alignment)
    width, in_place = nbytes // unit, refused is not None
    options = {"unit": _UNITS[unit], "single": width == 1, "in_place": in_place}
    program = ancestors.program("ancestry/gather", False, **options)
    ancestors.plan(program, ancestors.n * width)
    places = origin.buffer, offsets[0] // unit, shape[0], width, target.buffer, offsets[1] // unit
    # In place, every row is checked before any moves.
    for stages in [("find_tops", "check"), ("emit",)] if in_place else [("find_tops", "emit")]:
        ancestors.run(program, stages, *places, refused)


def _not_permuted(call: Call, ancestors: AnyArray) -> ValueError:
    values, n = call.to_host(ancestors), int(ancestors.shape[-1])
    if values.min() < 0 or values.max() >= n:
        return out_of_range(call, ancestors, n)
    index = first_true(np.take_along_axis(values, values.astype(np.intp), -1) != values)
    return ValueError(
        f"The ancestor{at(index)} is particle {values[index]}, which would itself be overwritten. "
        "gather_inplace needs every survivor at its own index: pass permute(ancestors)."
    )


def as_particles(particles: Any) -> AnyArray:
    array = as_array(particles, "particles")
    if array.dtype.hasobject or array.dtype.itemsize == 0:
        raise TypeError(
            f"particles of dtype {array.dtype} cannot go to a device. Use particles[ancestors]."
        )
    if not array.shape:
        raise ValueError("particles must have at least one axis, but is a scalar. Pass [x].")
    return array


def _particle_axis(particles: AnyArray, ancestors: AnyArray) -> int:
    if len(ancestors.shape) == 1 or len(particles.shape) == 1:
        return 0
    if particles.shape[0] != ancestors.shape[0]:
        raise ValueError(
            f"A batch of ancestors of shape {ancestors.shape} needs particles of shape "
            f"({ancestors.shape[0]}, N, ...), not {particles.shape}. "
            "To pick from one population, pass ancestors.ravel()."
        )
    return 1


def address(array: AnyArray) -> int:
    """Where a host array starts, since kernels may work in its memory."""
    return array.ctypes.data if isinstance(array, np.ndarray) else 0

"""Moves particles to where their offspring go."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyopencl as cl

from .._runtime.arguments import AnyArray, as_array, as_count
from .._runtime.call import Call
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
    source, indices = _as_particles(particles), as_indices(ancestors, "ancestors")
    axis = _particle_axis(source, indices)
    n, trailing = int(source.shape[axis]), tuple(source.shape[axis + 1 :])
    dtype = source.dtype
    with Call(source, indices, out, queue=queue) as call:
        result, target = call.result((*indices.shape, *trailing), dtype, out)
        if indices.size == 0:
            return result
        rows = read_indices(call, indices, "the ancestors", out)
        if axis == 0:
            rows.n, rows.count = as_count(rows.n * rows.count, "The number of ancestors"), 1
        origin = call.read(source, dtype, "the particles", out)
        nbytes = dtype.itemsize * math.prod(trailing)
        offsets = [view.offset * dtype.itemsize for view in (origin, target)]
        unit = math.gcd(8, nbytes, *offsets, _address(source), _address(result))
        width = nbytes // unit
        program = rows.program("primitives/gather", unit=_UNITS[unit], single=width == 1)
        rows.plan(program, rows.n * width)
        rows.run(
            program,
            ("find_tops", "emit"),
            *(origin.buffer, offsets[0] // unit, n, width),
            *(target.buffer, offsets[1] // unit),
        )
        if check or isinstance(result, np.ndarray):
            rows.judge(lambda _: out_of_range(call, indices, n))
    return result


def _as_particles(particles: Any) -> AnyArray:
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


def _address(array: AnyArray) -> int:
    """Where a host array starts, since kernels may work in its memory."""
    return array.ctypes.data if isinstance(array, np.ndarray) else 0

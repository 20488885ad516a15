"""Moves particles to where their offspring go."""

from __future__ import annotations

import math
from typing import TypeVar, overload

import numpy as np
import pyopencl as cl
from numpy.typing import ArrayLike
from pyopencl.array import Array

from .._primitives.rows import Rows
from .._runtime import arguments, foreign
from .._runtime.arguments import AnyArray, ArrayInput, DeviceOut, HostOut, Output, at, first_true
from .._runtime.arrays import View
from .._runtime.call import Call
from .._runtime.commands import Commands
from .indices import as_indices, out_of_range, read_indices

_UNITS = {1: "uchar", 2: "ushort", 4: "uint", 8: "ulong"}
_Particles = TypeVar("_Particles", bound=Output)


# fmt: off
@overload
def gather(
    particles: Array, ancestors: ArrayInput, *, out: DeviceOut | None = None,
    check: bool = True, queue: cl.CommandQueue | None = None
) -> DeviceOut: ...
@overload
def gather(
    particles: ArrayInput, ancestors: Array, *, out: DeviceOut | None = None,
    check: bool = True, queue: cl.CommandQueue | None = None
) -> DeviceOut: ...
@overload
def gather(
    particles: ArrayLike, ancestors: ArrayLike, *, out: HostOut | None = None,
    check: bool = True, queue: cl.CommandQueue | None = None
) -> HostOut: ...
# fmt: on
def gather(
    particles: ArrayInput,
    ancestors: ArrayInput,
    *,
    out: Output | None = None,
    check: bool = True,
    queue: cl.CommandQueue | None = None,
) -> object:
    """Compute ``particles[ancestors]``.

    Args:
        particles: An array of any dtype and trailing shape.
        ancestors: ``(M,)``, or ``(batch, M)`` to pick row by row from particles ``(batch, N, ...)``
            or from one shared row ``(N,)``.
        out: An array to fill and return.
        check: False lets a call on device arrays return without waiting. The result of a row with
            an ancestor out of range is then undefined.
        queue: The queue to use if the arrays have none.

    Returns:
        The chosen particles. They are on the device if either input is.

    Raises:
        ValueError: An ancestor is outside ``[0, N)``.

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
        if axis == 0 and rows.n_rows > 1:
            total = arguments.as_count(indices.size, "The number of ancestors")
            rows = rows._replace(n_rows=1, n=total)
        origin = call.read(source, source.dtype, "the particles", out)
        nbytes = source.dtype.itemsize * math.prod(trailing)
        status = move(call, rows, origin, n, nbytes, target)
        if check or not isinstance(result, Array):
            call.check(status, rows.n_rows, lambda _: out_of_range(call, indices, n))
    return result


def gather_inplace(
    particles: _Particles,
    ancestors: ArrayInput,
    *,
    check: bool = True,
    queue: cl.CommandQueue | None = None,
) -> _Particles:
    """Do ``particles[:] = particles[ancestors]`` without a second array.

    Args:
        particles: An array of any dtype and trailing shape. Only the dead are written.
        ancestors: One for each particle, with every survivor at its own index, as from `permute`.
        check: False lets a call on device arrays return without waiting.
        queue: The queue to use if the arrays have none.

    Returns:
        `particles`.

    Raises:
        ValueError: An ancestor is out of range, or is not at its own index. Then nothing moves.

    >>> clr.gather_inplace(np.array([10, 11, 12]), clr.permute([1, 1, 2]))
    array([11, 11, 12])
    """
    target: object = particles
    if not isinstance(particles, np.ndarray | Array):
        if not hasattr(particles, "__dlpack__"):
            raise TypeError(
                f"particles must be an array or a tensor to be changed in place, not a "
                f"{type(particles).__name__}. Use gather."
            )
        target = foreign.writable(particles, "particles")
    array, indices = as_particles(target), as_indices(ancestors, "ancestors")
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
            view, refused = call.update(array), call.zeros(1)
            unit, width = _units(array.dtype.itemsize * math.prod(array.shape[axes:]), view)
            kernels = rows.pipeline("ancestry/gather", unit=unit, single=width == 1, in_place=True)
            grid = rows.grid(rows.n * width)
            # Every row is checked before any moves, so these cannot share a launch.
            checking, moving = kernels.only("find_maximum", "check"), kernels.only("move")
            scratch = call.launch(checking, grid, ancestors=rows, refused=refused)
            call.launch(
                moving, grid, scratch, ancestors=rows, width=width, particles=view, refused=refused
            )
            if check or isinstance(array, np.ndarray):
                call.check(refused, 1, lambda _: _not_permuted(call, indices))
    return particles


def move(call: Commands, ancestors: Rows, particles: View, n: int, nbytes: int, out: View) -> View:
    """Enqueue `gather` from rows of n particles, of `nbytes` each.

    Returns each row's status, which is not 0 if an ancestor is out of range.
    """
    unit, width = _units(nbytes, particles, out)
    kernels = ancestors.pipeline("ancestry/gather", unit=unit, single=width == 1, in_place=False)
    grid = ancestors.grid(ancestors.n * width)
    scratch = call.launch(
        kernels, grid, ancestors=ancestors, count=n, width=width, particles=particles, out=out
    )
    return scratch.field("status")


def _units(nbytes: int, *views: View) -> tuple[str, int]:
    """Return the widest aligned C type for moving a particle, and how many of it a particle has."""
    size = math.gcd(8, nbytes, *(view.offset | view.address for view in views))
    return _UNITS[size], nbytes // size


def _not_permuted(call: Call, ancestors: AnyArray) -> ValueError:
    """Return the error for ancestors that `gather_inplace` cannot use, as they are not permuted."""
    values, n = call.to_host(ancestors), int(ancestors.shape[-1])
    if values.min() < 0 or values.max() >= n:
        return out_of_range(call, ancestors, n)
    index = first_true(np.take_along_axis(values, values.astype(np.intp), -1) != values)
    return ValueError(
        f"The ancestor{at(index)} is particle {values[index]}, which would itself be overwritten. "
        "gather_inplace needs every survivor at its own index: pass permute(ancestors)."
    )


def as_particles(particles: object) -> AnyArray:
    """Convert a `particles` argument to an array that can go to a device."""
    array = arguments.as_array(particles, "particles")
    if array.dtype.hasobject or array.dtype.itemsize == 0:
        raise TypeError(
            f"particles of dtype {array.dtype} cannot go to a device. Use particles[ancestors]."
        )
    if not array.shape:
        raise ValueError("particles must have at least one axis, but is a scalar. Pass [x].")
    return array


def _particle_axis(particles: AnyArray, ancestors: AnyArray) -> int:
    """Return the axis of `particles` that the ancestors index: 1 for a batch, and else 0."""
    if len(ancestors.shape) == 1 or len(particles.shape) == 1:
        return 0
    if particles.shape[0] != ancestors.shape[0]:
        raise ValueError(
            f"A batch of ancestors of shape {ancestors.shape} needs particles of shape "
            f"({ancestors.shape[0]}, N, ...), not {particles.shape}. "
            "To pick from one population, pass ancestors.ravel()."
        )
    return 1

"""Arrays on the device: as kernels take them, and as users get them."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyopencl as cl
from numpy.typing import DTypeLike, NDArray
from pyopencl.array import Array

from .pool import Pool, PooledBuffer
from .quirks.direct import LocatedBuffer

Shape: TypeAlias = tuple[int, ...]
DType: TypeAlias = np.dtype[Any]

BYTE, UINT32, UINT64 = np.dtype(np.uint8), np.dtype(np.uint32), np.dtype(np.uint64)
INT32, INT64 = np.dtype(np.int32), np.dtype(np.int64)
FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


class View(NamedTuple):
    """Contiguous elements on the device."""

    buffer: cl.MemoryObjectHolder | None
    offset: int  # in bytes
    dtype: DType

    @property
    def address(self) -> int:
        """The address of the host memory behind the buffer, or 0 if there is none.

        It may be unaligned.
        """
        if isinstance(self.buffer, LocatedBuffer):
            return self.buffer.address
        host = self.buffer.hostbuf if type(self.buffer) is cl.Buffer else None
        return host.__array_interface__["data"][0] if isinstance(host, np.ndarray) else 0

    def skip(self, count: int) -> View:
        """Return the view that begins `count` elements later."""
        return View(self.buffer, self.offset + count * self.dtype.itemsize, self.dtype)

    def member(self, name: str) -> View:
        """Return the view of one field of the first struct."""
        assert self.dtype.fields
        dtype, offset = self.dtype.fields[name][:2]
        return View(self.buffer, self.offset + offset, dtype.base)


# `new(View, fields)` skips the constructor of a named tuple, which is written in Python and slow.
# It is for the few places that every call passes through.
new = tuple.__new__

NULL = View(None, 0, BYTE)  # for an array that a kernel documents as optional


class DeviceArray(Array):
    """A result on the device: a `pyopencl.array.Array` that NumPy can also read.

    ``np.asarray(result)`` waits for it and copies it to the host, as ``result.get()`` does. A
    pickle holds such a copy, and opens as a NumPy array.

    >>> np.asarray(clr.random.default_rng(1).integers(1, size=3))
    array([0, 0, 0])
    """

    __module__ = "clresample"
    _buffer: cl.MemoryObjectHolder | None

    @property  # type: ignore[override]
    def base_data(self) -> cl.MemoryObjectHolder | None:
        # Whoever takes the buffer may use it on any queue.
        if isinstance(self._buffer, PooledBuffer):
            self._buffer.owner = None
        return self._buffer

    @base_data.setter
    def base_data(self, buffer: cl.MemoryObjectHolder | None) -> None:
        self._buffer = buffer

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError(
                "A device array reaches the host only as a copy. Leave out copy=False."
            )
        return np.asarray(download(self), dtype)

    def __reduce__(self) -> tuple[object, ...]:
        return np.array, (download(self),)

    def __copy__(self) -> DeviceArray:
        twin = DeviceArray.__new__(DeviceArray)
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: object) -> Array:
        twin: Array = self.copy()
        return twin


def wrap(queue: cl.CommandQueue, context: cl.Context, view: View, shape: Shape) -> DeviceArray:
    """Wrap a whole buffer as a `DeviceArray`.

    This avoids the public constructor, whose checks cost more than a launch.
    """
    array = DeviceArray.__new__(DeviceArray)
    array.__dict__ = _attributes(shape, view.dtype).copy()
    array.queue, array.context, array.events, array._buffer = queue, context, [], view.buffer
    return array


@functools.lru_cache(maxsize=256)
def _attributes(shape: Shape, dtype: DType) -> dict[str, object]:
    """Return the instance attributes of a C-contiguous `DeviceArray` that is on no queue."""
    strides = tuple(dtype.itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape)))
    size = math.prod(shape)
    geometry = {"shape": shape, "dtype": dtype, "strides": strides, "size": size}
    return {**vars(DeviceArray(None, (0,), BYTE)), **geometry, "nbytes": size * dtype.itemsize}


def view_of(array: Array, pool: Pool) -> View:
    """Return a `View` of a PyOpenCL array, for commands on the pool's queue.

    A buffer from another queue's pool is no longer reused by it, since two queues have now seen it.
    """
    buffer: Any = array._buffer if type(array) is DeviceArray else array.base_data
    if type(buffer) is PooledBuffer and buffer.owner is not pool.token:
        buffer.owner = None
    return new(View, (buffer, array.offset, array.dtype))


def download(array: Array) -> NDArray[Any]:
    """Copy a device array of any strides to the host, and wait for the copy."""
    if not array.size:
        return np.empty(array.shape, array.dtype)
    extents = [(length - 1) * step for length, step in zip(array.shape, array.strides, strict=True)]
    before, after = -sum(min(x, 0) for x in extents), sum(max(x, 0) for x in extents)
    span = np.empty(before + after + array.dtype.itemsize, BYTE)
    buffer: Any = array.base_data
    assert array.context is not None
    queue = array.queue or cl.CommandQueue(array.context)
    flush(array.events)
    cl.enqueue_copy(queue, span, buffer, src_offset=array.offset - before, wait_for=array.events)
    return np.ndarray(array.shape, array.dtype, span, before, array.strides)


def flush(events: Sequence[cl.Event]) -> None:
    """Flush the queues of unfinished events. Until then, another queue may wait on them forever."""
    for event in events:
        if not finished(event) and event.command_type != cl.command_type.USER:
            event.command_queue.flush()


def finished(event: cl.Event) -> bool:
    return event.command_execution_status <= cl.command_execution_status.COMPLETE

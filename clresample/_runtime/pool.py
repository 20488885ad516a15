"""Reuses the device memory of one queue, since fresh memory is slow to get and to touch.

PyOpenCL's pool reuses a buffer as soon as its array is dropped, though a command on another queue
may still read it. This one knows which buffers only its own queue has seen.
"""

from __future__ import annotations

import sys
import threading

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray

from . import quirks
from .hardware import is_cpu
from .quirks.direct import LocatedBuffer

_MOST_OF_A_SIZE = 16
_MOST_BYTES = 2**30  # on a CPU
_VISIBLE_BYTES, _VISIBLE_BUFFERS = 4096, 4
ALIGNMENT = 128  # bytes, which keeps the arrays in one buffer on cache lines of their own


class PooledBuffer(LocatedBuffer):
    """A pooled buffer. While `owner` is set, only that pool's in-order queue has used it."""

    owner: object = None
    host: memoryview | None = None  # its memory as words, if the host can see that


def _references_when_unused() -> int:
    """Return the reference count that `Pool.allocate` sees for a buffer that nothing else holds.

    It is measured by the same loop, since Python versions differ in what they count.
    """
    buffers = [object()]
    for buffer in buffers:
        count = sys.getrefcount(buffer)
    return count


_UNUSED = _references_when_unused()

# The buffers in host memory. Each stays here until no command uses it, since a kernel may outlast
# the buffer's owner.
_visible: list[PooledBuffer] = []
_visible_lock = threading.Lock()
_next_sweep = 0  # the length of that list at which the unused ones go


def visible_buffer(context: cl.Context, nbytes: int) -> tuple[PooledBuffer, NDArray[np.uint8]]:
    """Create a buffer in zeroed host memory, and return both.

    On a coherent device, the host then reads and writes the buffer with no command.
    """
    global _next_sweep
    memory = np.zeros(nbytes + ALIGNMENT, np.uint8)
    memory = memory[-memory.__array_interface__["data"][0] % ALIGNMENT :][:nbytes]
    flags = cl.mem_flags.READ_WRITE | cl.mem_flags.USE_HOST_PTR
    created = PooledBuffer(context, flags, hostbuf=memory)
    with _visible_lock:
        if len(_visible) >= _next_sweep:
            used = []
            for buffer in _visible:
                if sys.getrefcount(buffer) > _UNUSED or buffer.reference_count > 1:
                    used.append(buffer)
            _visible[:], _next_sweep = used, 2 * len(used) + 8
        _visible.append(created)
    return created, memory


class Pool:
    """The reusable device buffers of one queue.

    It keeps the latest buffers, in use or not, up to a limit. Any other is freed with its array.
    """

    def __init__(self, queue: cl.CommandQueue) -> None:
        device = queue.device
        unordered = queue.properties & cl.command_queue_properties.OUT_OF_ORDER_EXEC_MODE_ENABLE
        share = min(device.global_mem_size // 8, device.max_mem_alloc_size)
        self.limit = min(share, _MOST_BYTES) if is_cpu(device) else share
        self.token = object()  # the owner of its buffers; the pool itself would make a cycle
        self._first_owner = None if unordered else self.token
        self._context = queue.context
        self._counts_references = quirks.counts_references(device)
        self._buffers: dict[int, list[PooledBuffer]] = {}  # by size
        self._lock = threading.Lock()
        visible = quirks.is_coherent(device) and not unordered
        self._visible = [self._visible_buffer() for _ in range(_VISIBLE_BUFFERS * visible)]

    @property
    def nbytes(self) -> int:
        return sum(size * len(buffers) for size, buffers in list(self._buffers.items()))

    def allocate(self, nbytes: int) -> cl.Buffer:
        """Return a buffer of at least `nbytes`, which is an unused one of the pool if possible."""
        step = 1 << (nbytes >> 12).bit_length() + 8  # 256 bytes, or about a tenth of the size
        size = -(-nbytes // step) * step or step
        # This needs no lock: a thread that looks at a buffer makes it seem in use to the others.
        for buffer in self._buffers.get(size, ()):
            if sys.getrefcount(buffer) == _UNUSED and (
                buffer.owner or (self._counts_references and buffer.reference_count == 1)
            ):
                buffer.owner = self._first_owner
                return buffer
        if size > self.limit:
            return cl.Buffer(self._context, cl.mem_flags.READ_WRITE, nbytes)
        return self._new_block(size)

    def scratch(self, nbytes: int) -> cl.Buffer:
        """Allocate internal working memory. A small buffer may be directly readable by the host."""
        if nbytes <= _VISIBLE_BYTES:
            for buffer in self._visible:
                if (
                    sys.getrefcount(buffer) == _UNUSED + 1
                ):  # `visible_buffer` has a list of them too
                    return buffer
        return self.allocate(nbytes)

    def _visible_buffer(self) -> PooledBuffer:
        """Create a small buffer in host memory, which the host reads with no command."""
        buffer, memory = visible_buffer(self._context, _VISIBLE_BYTES)
        buffer.host = memory.data.cast("I")
        return buffer

    def clear(self) -> None:
        with self._lock:
            self._buffers = {}

    def _new_block(self, size: int) -> PooledBuffer:
        """Create a buffer and add it to the pool, dropping the oldest ones to make room."""
        with self._lock:
            buffers = self._buffers.pop(size, [])[1 - _MOST_OF_A_SIZE :]
            self._buffers[size] = [x for x in buffers if x.owner or self._counts_references]
            while self.nbytes + size > self.limit:
                next(each for each in self._buffers.values() if each).pop(0)
            self._buffers = {key: each for key, each in self._buffers.items() if each}
            buffer = PooledBuffer(self._context, cl.mem_flags.READ_WRITE, size)
            buffer.owner = self._first_owner
            self._buffers.setdefault(size, []).append(buffer)
        return buffer

"""Reuses the device memory of one queue, since fresh memory is slow to get and to touch.

PyOpenCL's pool reuses a block as soon as its array is dropped, though a command on another queue
may still read it. This one knows which blocks only its own queue has seen.
"""

from __future__ import annotations

import sys
import threading

import numpy as np
import pyopencl as cl

from . import quirks

_MOST_OF_A_SIZE = 16
_MOST_BYTES = 2**30
_VISIBLE_BYTES, _VISIBLE_BLOCKS, _ALIGNMENT = 4096, 4, 128

# A kernel may still use a visible block when its pool goes, so their little memory is never freed.
_visible_memory: list[object] = []


class Block(cl.Buffer):
    """A pooled buffer. While `owner` is set, only that pool's in-order queue has used it."""

    owner: object = None
    host: memoryview | None = None  # its memory as words, if the host can see that


def _references_when_unused() -> int:
    """Count as `Pool.allocate` does, since Python versions differ in what they count."""
    blocks = [object()]
    for block in blocks:
        count = sys.getrefcount(block)
    return count


_UNUSED = _references_when_unused()


class Pool:
    """Keeps the latest blocks, in use or not, up to a limit. Any other is freed with its array."""

    def __init__(self, queue: cl.CommandQueue) -> None:
        device = queue.device
        unordered = queue.properties & cl.command_queue_properties.OUT_OF_ORDER_EXEC_MODE_ENABLE
        self.limit = min(device.global_mem_size // 8, device.max_mem_alloc_size, _MOST_BYTES)
        self.token = object()  # the owner of its blocks; the pool itself would make a cycle
        self._first_owner = None if unordered else self.token
        self._context = queue.context
        self._counts_references = quirks.counts_references(device)
        self._blocks: dict[int, list[Block]] = {}  # by size
        self._lock = threading.Lock()
        visible = quirks.is_coherent(device) and not unordered
        self._visible = [self._visible_block() for _ in range(_VISIBLE_BLOCKS * visible)]

    @property
    def nbytes(self) -> int:
        return sum(size * len(blocks) for size, blocks in list(self._blocks.items()))

    def allocate(self, nbytes: int) -> cl.Buffer:
        step = 1 << (nbytes >> 12).bit_length() + 8  # 256 bytes, or about a tenth of the size
        size = -(-nbytes // step) * step or step
        # This needs no lock: a thread that looks at a block makes it seem in use to the others.
        for block in self._blocks.get(size, ()):
            if sys.getrefcount(block) == _UNUSED and (
                block.owner or (self._counts_references and block.reference_count == 1)
            ):
                block.owner = self._first_owner
                return block
        if size > self.limit:
            return cl.Buffer(self._context, cl.mem_flags.READ_WRITE, nbytes)
        return self._new_block(size)

    def scratch(self, nbytes: int) -> cl.Buffer:
        """Allocate memory that stays in the library. The host can see it, if possible."""
        if nbytes <= _VISIBLE_BYTES:
            for block in self._visible:
                if sys.getrefcount(block) == _UNUSED:
                    return block
        return self.allocate(nbytes)

    def _visible_block(self) -> Block:
        memory = np.zeros(_VISIBLE_BYTES + _ALIGNMENT, np.uint8)
        _visible_memory.append(memory)
        aligned = memory[-memory.ctypes.data % _ALIGNMENT :][:_VISIBLE_BYTES]
        flags = cl.mem_flags.READ_WRITE | cl.mem_flags.USE_HOST_PTR
        block = Block(self._context, flags, hostbuf=aligned)
        block.host = aligned.data.cast("I")
        return block

    def clear(self) -> None:
        with self._lock:
            self._blocks = {}

    def _new_block(self, size: int) -> Block:
        with self._lock:
            blocks = self._blocks.pop(size, [])[1 - _MOST_OF_A_SIZE :]
            self._blocks[size] = [each for each in blocks if each.owner or self._counts_references]
            while self.nbytes + size > self.limit:
                next(each for each in self._blocks.values() if each).pop(0)
            self._blocks = {key: each for key, each in self._blocks.items() if each}
            block = Block(self._context, cl.mem_flags.READ_WRITE, size)
            block.owner = self._first_owner
            self._blocks.setdefault(size, []).append(block)
        return block

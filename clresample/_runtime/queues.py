"""What the library keeps for each queue: its programs and its pool of memory."""

from __future__ import annotations

import functools
import threading
from collections import deque
from typing import Any

import pyopencl as cl
import pyopencl.tools

from .devices import is_cpu
from .programs import builder_for

_SMALL = 2**16  # bytes, which are within every limit and not worth trimming the pool for


class Runtime:
    def __init__(self, queue: cl.CommandQueue) -> None:
        device = queue.device
        self.queue = queue
        self.context = queue.context
        self.builder = builder_for(self.context, device)
        self.shares_memory = is_cpu(device)
        unordered = cl.command_queue_properties.OUT_OF_ORDER_EXEC_MODE_ENABLE
        self.in_order = not queue.properties & unordered
        self.largest_buffer = device.max_mem_alloc_size
        self.pool = pyopencl.tools.MemoryPool(pyopencl.tools.ImmediateAllocator(queue))
        self._most_idle = min(device.global_mem_size // 8, 2**30)
        self._lock = threading.Lock()
        self._in_use: deque[tuple[cl.Event, object]] = deque()

    def require_room(self, nbytes: int, what: str) -> None:
        if nbytes > self.largest_buffer:
            raise MemoryError(
                f"{what} would take {nbytes:,} bytes, and {self.queue.device.name} allocates at "
                f"most {self.largest_buffer:,} at once. Split the job into smaller calls."
            )

    def allocate(self, nbytes: int, what: str, pooled: bool = True) -> Any:
        try:
            if pooled and nbytes <= _SMALL:
                with self._lock:
                    return self.pool.allocate(max(nbytes, 16))
            self.require_room(nbytes, what)
            nbytes = max(nbytes, 16)
            # The pool rounds sizes up, which could take a large one past the limit.
            if not pooled or nbytes > self.largest_buffer // 2:
                return cl.Buffer(self.context, cl.mem_flags.READ_WRITE, nbytes)
            with self._lock:
                buffer = self.pool.allocate(nbytes)
                if self.pool.managed_bytes - self.pool.active_bytes > self._most_idle:
                    self.pool.free_held()
            return buffer
        except cl.MemoryError as error:
            device = self.queue.device
            raise MemoryError(
                f"{device.name} has no room for {what} ({nbytes:,} bytes) in its "
                f"{device.global_mem_size:,} bytes. Free some arrays, or split the job."
            ) from error

    def keep_until(self, event: cl.Event, things: object) -> None:
        """Keep memory from going back to a pool while commands may still use it."""
        with self._lock:
            while self._in_use and finished(self._in_use[0][0]):
                self._in_use.popleft()
            self._in_use.append((event, things))


def finished(event: cl.Event) -> bool:
    return event.command_execution_status <= cl.command_execution_status.COMPLETE


@functools.lru_cache(maxsize=16)
def runtime_for(queue: cl.CommandQueue) -> Runtime:
    return Runtime(queue)

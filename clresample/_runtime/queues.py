"""What the library keeps for each queue: its launch plans and its pool of memory."""

from __future__ import annotations

import atexit
import contextlib
import threading
import time
from collections.abc import Callable, Collection
from typing import TypeVar

import pyopencl as cl

from . import forks, quirks
from .arrays import View, finished
from .hardware import is_cpu
from .plans import Grid, Pipeline, Plan, pipeline
from .pool import Pool
from .programs import Options, builder_for
from .quirks.direct import LocatedBuffer, runs_in_caller

_Result = TypeVar("_Result")
_MOST_QUEUES = 16
_EXIT_SECONDS = 30
_OUT_OF_MEMORY = cl.status_code.OUT_OF_RESOURCES, cl.status_code.OUT_OF_HOST_MEMORY


class Runtime:
    """The state of one queue: its plans, its pool, its constant tables and its device's traits."""

    def __init__(self, queue: cl.CommandQueue) -> None:
        device = queue.device
        forks.claim_driver(device)
        self.queue = queue
        self.context = queue.context
        self.builder = builder_for(self.context, device)
        self.plans: dict[tuple[Pipeline, Grid, object], Plan] = {}
        self.layouts: dict[object, str] = {}
        self.constants: dict[object, View] = {}
        self.pool = Pool(queue)
        self.shares_memory = is_cpu(device)
        self.coherent = quirks.is_coherent(device)
        self.polls = quirks.wakes_slowly(device)
        self.runs_in_caller = runs_in_caller(queue)
        self.trusts_fill = quirks.trusts_fill(device)
        self.cheap_buffers = quirks.creates_buffers_cheaply(device)
        unordered = cl.command_queue_properties.OUT_OF_ORDER_EXEC_MODE_ENABLE
        self.in_order = not queue.properties & unordered
        self.largest_buffer = device.max_mem_alloc_size
        self.local_memory = device.local_mem_size

    def require_room(self, nbytes: int, what: str) -> None:
        """Raise `MemoryError`, naming `what`, if one buffer cannot hold so many bytes."""
        if nbytes > self.largest_buffer:
            raise MemoryError(
                f"{what} would take {nbytes:,} bytes, and {self.queue.device.name} allocates at "
                f"most {self.largest_buffer:,} at once. Split the job into smaller calls."
            )

    def new_buffer(self, nbytes: int, what: str, contents: object = None) -> cl.Buffer:
        """Create a buffer outside the pool, which any queue may use. It may copy a host array."""
        self.require_room(nbytes, what)
        flags = cl.mem_flags.READ_WRITE | (0 if contents is None else cl.mem_flags.COPY_HOST_PTR)
        try:
            return LocatedBuffer(self.context, flags, nbytes or 16, contents)  # type: ignore[arg-type]
        except cl.Error as error:
            return self.retry(error, LocatedBuffer, self.context, flags, nbytes or 16, contents)

    def retry(self, error: cl.Error, action: Callable[..., _Result], *arguments: object) -> _Result:
        """If an action failed for lack of memory, free all that can be freed and repeat it.

        A GPU's driver allocates at a buffer's first use, so any command can fail in this way.
        """
        if not _is_out_of_memory(error):
            raise error
        self.queue.finish()
        for runtime in self, *list(runtimes.values()):
            runtime.pool.clear()
        try:
            return action(*arguments)
        except cl.Error as second_error:
            if not _is_out_of_memory(second_error):
                raise
            device = self.queue.device
            raise MemoryError(
                f"{device.name} has no room for this call in its {device.global_mem_size:,} bytes. "
                "Free some arrays, or split the job."
            ) from second_error


def _is_out_of_memory(error: cl.Error) -> bool:
    return isinstance(error, cl.MemoryError) or getattr(error, "code", None) in _OUT_OF_MEMORY


runtimes: dict[cl.CommandQueue, Runtime] = {}  # the newest last
_lock = threading.Lock()


def runtime_for(queue: cl.CommandQueue) -> Runtime:
    """Return the queue's runtime, made at first use. Only the newest few are kept."""
    runtime = runtimes.get(queue)
    if runtime is None:
        with _lock:
            runtime = runtimes[queue] = runtimes.get(queue) or Runtime(queue)
            if len(runtimes) > _MOST_QUEUES:
                _finish(runtimes.pop(next(iter(runtimes))).queue, seconds=0.1)
    return runtime


def forget_programs(options: Collection[object]) -> None:
    """Free the programs, on every queue, that were specialised by any of these option values."""

    def has_any(specialisation: Options) -> bool:
        return any(value is each for _, value in specialisation for each in options)

    pipeline.cache_clear()
    for runtime in list(runtimes.values()):
        runtime.builder.forget(has_any)
        for request in list(runtime.plans):
            if has_any(request[0].options):
                runtime.plans.pop(request, None)


def _finish(queue: cl.CommandQueue, seconds: float) -> None:
    """Wait for the queue, but not for ever: it may depend on an event that nobody will set."""
    deadline = time.monotonic() + seconds
    with contextlib.suppress(cl.Error):
        marker = cl.enqueue_marker(queue)
        queue.flush()
        while not finished(marker) and time.monotonic() < deadline:
            time.sleep(0.001)


@atexit.register
def _finish_all() -> None:
    """Wait for every queue at exit.

    PoCL compiles a kernel in its own threads, and crashes if the process exits meanwhile.
    """
    if not forks.inherited_driver:
        for queue in list(runtimes):
            _finish(queue, _EXIT_SECONDS)

"""One public call: its queue, its arrays on the way in and out, its launches and its one wait."""

from __future__ import annotations

import functools
import inspect
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray
from pyopencl.array import Array

from . import pinning, strided
from .arguments import AnyArray, check_out
from .devices import claim_driver, default_queue, require_queue
from .programs import Program
from .queues import Runtime, finished, runtime_for

_MOST_WORK_ITEMS = 2**30  # in one launch, since some drivers count them in 32 bits
_HAS_FAST_CONSTRUCTOR = {"_fast", "_size", "_context", "_queue"} <= set(
    inspect.signature(Array).parameters
)
_events_lock = threading.Lock()


class View(NamedTuple):
    """Contiguous elements on the device, as the two kernel arguments that locate them."""

    buffer: Any
    offset: int  # in elements


class Call:
    """A context manager whose commands run one after another, on any kind of queue.

    Leaving it waits for the device once if the host needs anything, and else not at all.
    """

    def __init__(
        self,
        *arrays: object,
        queue: cl.CommandQueue | None = None,
        generator_queue: cl.CommandQueue | None = None,
        on_device: bool = False,
    ) -> None:
        claim_driver()
        require_queue(queue)
        self._arrays: list[Array] = []
        self._awaited: list[cl.Event] = []
        contexts, chosen = [], None
        for array in arrays:
            if isinstance(array, Array):
                self._arrays.append(array)
                self._awaited += array.events
                contexts.append(array.context)
                chosen = chosen or array.queue
        self.on_device = on_device or bool(contexts)
        self.queue = chosen or generator_queue or queue or default_queue()
        self.runtime = runtime = runtime_for(self.queue)
        self.program = runtime.builder.program
        self.layout = runtime.builder.layout
        self.fp64 = runtime.builder.fp64
        for other in generator_queue, queue:
            if other is not None and other is not self.queue:
                contexts.append(other.context)
        if contexts.count(runtime.context) < len(contexts):
            raise ValueError(
                "The arrays, the generator and the queue are in different OpenCL contexts. "
                "Create them all on one queue, and give each device array its queue."
            )
        self._after = self._awaited
        self._held: list[Any] = []
        self._uses_host_memory = False
        self._deliveries: list[Callable[[], object]] = []
        self._conclusions: list[Callable[[], object]] = []

    def __enter__(self) -> Call:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None:
                for deliver in self._deliveries:
                    deliver()
        finally:
            self._deliveries = []
            self._settle()
        conclusions, self._conclusions = self._conclusions, []
        if failure is None:
            for conclude in conclusions:
                conclude()

    def _settle(self) -> None:
        if self._after is self._awaited:
            return
        last = self._after[0]
        if self._uses_host_memory:
            last.wait()
        elif not self.runtime.in_order or any(a.queue != self.queue for a in self._arrays):
            self.runtime.keep_until(last, (self._held, self._arrays))
        # The last event stands for all that it waited for. Dropping the event of an unfinished
        # transfer would block, so that one stays.
        with _events_lock:
            for array in self._arrays:
                events = array.events
                if events:
                    events[:] = [
                        event
                        for event in events
                        if (event not in self._awaited and event is not last)
                        or (isinstance(event, cl.NannyEvent) and not finished(event))
                    ]
                events.append(last)

    def enqueue(self, command: Callable[..., cl.Event], *arguments: Any, **keywords: Any) -> None:
        event = command(self.queue, *arguments, wait_for=self._after, **keywords)
        self._held.append(self._after)  # the event of a transfer blocks when it is dropped
        self._after = [event]

    def launch(self, program: Program, name: str, teams: int, parts: int, *arguments: Any) -> None:
        """Run a kernel that `pipeline` in runtime/defs.mako wrote."""
        group = program.parameters.group_size
        most = _MOST_WORK_ITEMS // group
        with program.lock:
            kernel = program.kernel(name)
            for first in range(0, teams, most):
                items = min(teams - first, most) * group
                self.enqueue(kernel, (items,), (group,), first, parts, *arguments)

    def run(
        self, program: Program, stages: tuple[str, ...], rows: int, parts: int, *arguments: Any
    ) -> None:
        """Run the stages of a pipeline in order, with `parts` teams for each row."""
        pinning.expect(rows * parts)
        if parts == 1 and stages == program.fused_stages:
            stages = ("whole_rows",)
        for name in stages:
            teams = rows if name.endswith("_row") else rows * parts
            self.launch(program, name, teams, parts, *arguments)

    def scratch(self, nbytes: int) -> Any:
        buffer = self.runtime.allocate(nbytes, "the working memory")
        self._held.append(buffer)
        return buffer

    def hold(self, thing: object) -> None:
        """Keep memory that the commands use for as long as they may."""
        self._held.append(thing)

    def flag(self, count: int = 1) -> Any:
        """Verdicts that are 0 until a kernel sets them."""
        buffer = self.scratch(4 * count)
        self.clear(buffer, 4 * count)
        return buffer

    def clear(self, buffer: Any, nbytes: int) -> None:
        self.enqueue(cl.enqueue_fill_buffer, buffer, np.uint32(0), 0, nbytes)

    def upload(self, array: NDArray[Any]) -> Any:
        """A copy of a host array, which the call need not wait to be done with."""
        if not array.size:
            return self.scratch(0)
        flags = cl.mem_flags.READ_ONLY | cl.mem_flags.COPY_HOST_PTR
        return cl.Buffer(self.runtime.context, flags, hostbuf=array)

    def follow(self, events: list[cl.Event]) -> None:
        """Make the commands still to come wait for these too."""
        if self._after is self._awaited:
            self._awaited += events
        else:
            self._after = self._after + events

    @property
    def progress(self) -> list[cl.Event]:
        """Events that stand for all the commands so far."""
        return self._after

    def read(self, array: AnyArray, dtype: np.dtype[Any], name: str, out: object = None) -> View:
        """The array as contiguous elements of a dtype, which writing to `out` will not disturb."""
        nbytes = int(array.size) * dtype.itemsize
        self.runtime.require_room(nbytes, name)
        if isinstance(array, Array):
            if array.dtype == dtype and _is_plain(array) and not _same_buffer(array, out):
                return View(array.base_data, int(array.offset) // dtype.itemsize)
            copy = self.scratch(nbytes)
            strided.pack(self, array, copy, dtype)
            return View(copy, 0)
        flags = array.flags
        clean = array.dtype == dtype and flags.c_contiguous and flags.aligned
        if not clean or (isinstance(out, np.ndarray) and np.may_share_memory(array, out)):
            array = np.array(array, dtype, order="C")
        if nbytes and self.runtime.shares_memory:
            return View(self._borrow(array, cl.mem_flags.READ_ONLY), 0)
        copy = self.scratch(nbytes)
        if nbytes:
            self._uses_host_memory = True
            self.enqueue(cl.enqueue_copy, copy, _bytes(array), is_blocking=False)
        return View(copy, 0)

    def result(
        self, shape: tuple[int, ...], dtype: np.dtype[Any], out: Any = None
    ) -> tuple[Any, View]:
        """The array to return, and where kernels write it. It is whole when the call ends."""
        size = math.prod(shape)
        nbytes = size * dtype.itemsize
        if out is not None:
            check_out(out, shape, dtype)
        self.runtime.require_room(nbytes, "the result")
        if out is None:
            out = self.new_array(shape, dtype) if self.on_device else np.empty(shape, dtype)
        if nbytes == 0:
            return out, View(self.scratch(0), 0)
        if isinstance(out, np.ndarray):
            return out, View(self._bound_for(out), 0)
        if _is_plain(out):
            return out, View(out.base_data, int(out.offset) // dtype.itemsize)
        packed = self.scratch(nbytes)
        strided.pack(self, out, packed, dtype)  # a refused call then leaves `out` as it was
        self._deliveries.append(lambda: strided.unpack(self, packed, out))
        return out, View(packed, 0)

    def update(self, array: AnyArray) -> View:
        """The array as contiguous elements that kernels read and change."""
        view = self.result(tuple(array.shape), array.dtype, array)[1]
        if isinstance(array, np.ndarray) and not self._is_borrowable(array):
            contents = _bytes(np.ascontiguousarray(array))
            self.enqueue(cl.enqueue_copy, view.buffer, contents, is_blocking=False)
        return view

    def _is_borrowable(self, array: NDArray[Any]) -> bool:
        return array.flags.c_contiguous and array.flags.aligned and self.runtime.shares_memory

    def new_array(self, shape: tuple[int, ...], dtype: np.dtype[Any], spare: int = 0) -> Array:
        """Its buffer has room for `spare` more elements."""
        size = math.prod(shape)
        runtime = self.runtime
        # Only the order of a queue keeps a dropped result from being reused too soon.
        data = runtime.allocate((size + spare) * dtype.itemsize, "the result", runtime.in_order)
        strides = _c_strides(shape, dtype.itemsize)
        array = _wrap(self.runtime, shape, dtype, data, strides, size)
        self._arrays.append(array)
        return array

    def _bound_for(self, out: NDArray[Any]) -> Any:
        """A buffer whose contents reach the host array when the call ends."""
        direct = self._is_borrowable(out)
        landing = out if direct else np.empty(out.shape, out.dtype)
        if self.runtime.shares_memory:
            buffer = self._borrow(landing, cl.mem_flags.READ_WRITE)
        else:
            buffer = self.scratch(out.nbytes)
        # Reading a borrowed buffer into its own memory copies nothing, and makes it current.
        self._deliveries.append(lambda: self._download(landing, buffer))
        if not direct:
            self._conclusions.append(lambda: np.copyto(out, landing))
        return buffer

    def _borrow(self, array: NDArray[Any], access: int) -> cl.Buffer:
        flags = access | cl.mem_flags.USE_HOST_PTR
        buffer = cl.Buffer(self.runtime.context, flags, hostbuf=_bytes(array))
        self._held.append(buffer)
        self._uses_host_memory = True
        return buffer

    def _download(self, array: NDArray[Any], buffer: Any, start: int = 0) -> None:
        self._uses_host_memory = True
        self.enqueue(cl.enqueue_copy, _bytes(array), buffer, src_offset=start, is_blocking=False)

    def fetch(self, buffer: Any, count: int, dtype: Any) -> NDArray[Any]:
        """A host array that holds the start of the buffer once the call has ended."""
        array = np.empty(count, dtype)
        self._deliveries.append(lambda: self._download(array, buffer))
        return array

    def fetch_now(self, buffer: Any, count: int, dtype: Any, start: int = 0) -> NDArray[Any]:
        """Elements from byte `start` on, for a call that cannot go on without them. It waits."""
        array = np.empty(count, dtype)
        if array.size:
            self._download(array, buffer, start)
            self._after[0].wait()
        return array

    def judge(self, verdicts: Any, count: int, explain: Callable[[int], Exception]) -> None:
        """When the call ends, raise the explanation of the first verdict that is not 0."""
        found = self.fetch(verdicts, count, np.uint32)

        def conclude() -> None:
            if np.count_nonzero(found):
                raise explain(int(found.nonzero()[0][0]))

        self._conclusions.insert(0, conclude)

    def to_host(self, array: AnyArray) -> NDArray[Any]:
        """A copy to word an error from. It waits, so it is for a call that has failed."""
        if not isinstance(array, Array):
            return array
        with Call(array, queue=self.queue) as call:
            packed = call.scratch(int(array.nbytes))
            dtype = array.dtype.newbyteorder("=")
            strided.pack(call, array, packed, dtype)
            copy = call.fetch(packed, int(array.size), dtype)
        return copy.reshape(array.shape)


@functools.lru_cache(maxsize=256)
def _c_strides(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    return tuple(itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape)))


def _wrap(
    runtime: Runtime, shape: Any, dtype: np.dtype[Any], data: Any, strides: Any, size: int
) -> Array:
    """An Array over the data. The checks of its public constructor cost more than a launch."""
    if _HAS_FAST_CONSTRUCTOR:
        known: Any = {"_size": size, "_context": runtime.context, "_queue": runtime.queue}
        return Array(None, shape, dtype, data=data, strides=strides, _fast=True, **known)
    return Array(runtime.queue, shape, dtype, data=data, strides=strides)


def _bytes(array: NDArray[Any]) -> NDArray[Any]:
    """The array in a form that has the buffer protocol, which dates and records can lack."""
    return array if array.dtype.kind in "fiu" else array.reshape(-1).view(np.uint8)


def _is_plain(array: Array) -> bool:
    size = array.dtype.itemsize
    # The flags take longer to compute than a small call's kernel does.
    return array.offset % size == 0 and bool(array.strides == (size,) or array.flags.c_contiguous)


def _same_buffer(array: Array, other: object) -> bool:
    return isinstance(other, Array) and array.base_data == other.base_data

"""The commands of one call, in order on any kind of queue: launches, copies and the one wait."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray

from . import pinning
from .arrays import BYTE, UINT32, View, flush, new
from .parameters import size_class
from .plans import Grid, Pipeline, Plan, Scratch, generate_code, make_plan, patcher, pipeline
from .queues import Runtime
from .quirks import enqueue_read, enqueue_write, set_buffers, set_bytes
from .quirks.direct import DirectKernel

_MOST_PLANS = 1024
_POLLING_SECONDS = 150e-6  # no longer, since it slows a kernel on the same core's other thread
_STATUS = cl.event_info.COMMAND_EXECUTION_STATUS
_read = partial(enqueue_read, is_blocking=False)
_write = partial(enqueue_write, is_blocking=False)
_FILL = pipeline("runtime/fill")


class BoundLaunch:
    """The arguments of a launch in the form that the driver takes, so that it can be repeated.

    It holds the launch's buffers and scratch. Only the arguments in `changing` can be replaced, and
    they must hold no arrays.
    """

    def __init__(
        self, scratch: Scratch, arguments: Mapping[str, object], changing: Collection[str]
    ) -> None:
        self.plan, self.launches = scratch.plan, []
        self.addresses: bytes | None = None  # of its buffers, once it has run in the caller
        for each in self.plan.launches:
            numbers, buffers = each.bind({**arguments, "scratch": scratch.buffer})
            patch = patcher(self.plan.program, each, changing)
            self.launches.append((*each[:3], bytearray(each.constants + numbers), buffers, patch))


class Commands:
    """Enqueues launches, fills and copies in order, and allocates their device memory.

    It is the base class of `Call`, which sets `runtime`, `queue` and `settings`.
    """

    runtime: Runtime
    queue: cl.CommandQueue
    settings: object  # all that chooses a plan, besides its pipeline and its grid

    # A caller sets this if it will wait anyway, and its kernels need little stack and no printf.
    may_run_here = False
    last: cl.Event | None = None  # of the latest command, which ends after all the others
    _awaited_last: cl.Event | None = None  # the value of `last` at the latest wait
    _wait_for: list[cl.Event] | None = None
    _transfers: tuple[cl.Event, ...] = ()  # kept, since dropping a transfer's event would block
    _parallel = False  # whether any launch has had more than one work-group

    @property
    def fp64(self) -> bool:
        return self.runtime.builder.target.fp64

    def layout(self, template: str, n: int, real: str = "float") -> str:
        """Return which form of a template, "cpu" or "gpu", is used for rows of n numbers."""
        layouts, request = self.runtime.layouts, (template, size_class(n), real, self.settings)
        if request not in layouts:
            layouts[request] = self.runtime.builder.parameters(template, real, n).layout
        return layouts[request]

    def build(self, pipeline: Pipeline, grid: Grid) -> Plan:
        """Compile the program for a launch, and return its cached launch plan."""
        plan = make_plan(self.runtime.builder, pipeline, grid)
        self.runtime.require_room(plan.scratch_bytes, "the working memory")
        return plan

    def _new_plan(self, pipeline: Pipeline, grid: Grid) -> Plan:
        """Compile and plan a launch, have its machine code generated, and cache the plan."""
        runtime, plan = self.runtime, self.build(pipeline, grid)
        generate_code(runtime.builder, plan)
        if len(runtime.plans) >= _MOST_PLANS:
            runtime.plans.clear()
        runtime.plans[pipeline, grid, self.settings] = plan
        return plan

    def launch(
        self, pipeline: Pipeline, grid: Grid, scratch: Scratch | None = None, /, **arguments: object
    ) -> Scratch:
        """Enqueue the kernels of a pipeline, with the arguments that they declare, by name.

        An array is a `View`, and a struct is any object with its fields as attributes. To go on
        with other kernels of the same template, pass the same grid and the returned scratch.
        """
        runtime = self.runtime
        plan = runtime.plans.get((pipeline, grid, self.settings)) or self._new_plan(pipeline, grid)
        if arguments.keys() != plan.names:
            raise plan.mismatch(arguments)
        if scratch is None:
            try:
                buffer = runtime.pool.scratch(plan.scratch_bytes) if plan.scratch_bytes else None
            except cl.Error as error:
                buffer = runtime.retry(error, runtime.pool.scratch, plan.scratch_bytes)
            scratch = new(Scratch, (buffer, plan))
        if plan.work_groups > 1 or pinning.pinned:
            self._expect(plan)
        arguments["scratch"] = scratch.buffer
        if self.may_run_here and (direct := self._direct_kernel(plan)):
            constants, bind = plan.launches[0][3:5]
            numbers, buffers = bind(arguments)
            addresses = direct.addresses(self.queue, buffers)
            if addresses and direct.run(self.queue, addresses, constants + numbers):
                return scratch
        with plan.lock:
            for kernel, items, group, constants, bind, _ in plan.launches:
                numbers, buffers = bind(arguments)
                set_bytes(kernel, 0, constants + numbers)
                set_buffers(kernel, buffers)
                self._enqueue(cl.enqueue_nd_range_kernel, kernel, items, group)
        return scratch

    def relaunch(self, bound: BoundLaunch, /, **changed: object) -> None:
        """Enqueue the kernels of a bound launch, with new values of its changing arguments."""
        plan = bound.plan
        if plan.work_groups > 1 or pinning.pinned:
            self._expect(plan)
        if self.may_run_here and (direct := self._direct_kernel(plan)):
            numbers, buffers, patch = bound.launches[0][3:]
            patch(numbers, changed)
            bound.addresses = bound.addresses or direct.addresses(self.queue, buffers)
            if bound.addresses and direct.run(self.queue, bound.addresses, numbers):
                return
        with plan.lock:
            for kernel, items, group, numbers, buffers, patch in bound.launches:
                patch(numbers, changed)
                set_bytes(kernel, 0, numbers)
                set_buffers(kernel, buffers)
                self._enqueue(cl.enqueue_nd_range_kernel, kernel, items, group)

    def _direct_kernel(self, plan: Plan) -> DirectKernel | None:
        """Return the way to run a plan in this thread, if it is one work-group and none waits."""
        is_next = self.last is self._awaited_last and not self._wait_for
        if plan.work_groups == len(plan.launches) == 1 and is_next and self.runtime.runs_in_caller:
            return plan.program.launched.get(plan.entries[0].name)
        return None

    def _expect(self, plan: Plan) -> None:
        """Prepare the wait and the driver's threads for a launch of this many work-groups."""
        self._parallel |= plan.work_groups > 1
        pinning.expect(plan.work_groups)

    def _enqueue(self, command: Callable[..., cl.Event], *arguments: object) -> cl.Event:
        """Enqueue a PyOpenCL command after all earlier ones. Retry once if memory runs out."""
        try:
            event = command(self.queue, *arguments, wait_for=self._wait_for)
        except cl.Error as error:
            repeat = partial(command, self.queue, *arguments, wait_for=self._wait_for)
            event = self.runtime.retry(error, repeat)
        self.last = event
        self._wait_for = None if self.runtime.in_order else [event]
        return event

    def follow(self, events: Sequence[cl.Event]) -> None:
        """Make the commands still to come wait for these events, which may be of other queues."""
        flush(events)
        self._wait_for = [*(self._wait_for or ()), *events]

    def wait(self) -> None:
        """Wait for all commands so far. After small launches, poll first if that is faster."""
        event = self.last
        if event is not None and event is not self._awaited_last:
            if self.runtime.polls and not self._parallel:
                deadline = time.perf_counter() + _POLLING_SECONDS
                while event.get_info(_STATUS) and time.perf_counter() < deadline:  # 0 is complete
                    pass
            event.wait()
            self._awaited_last = event

    def empty(self, count: int, dtype: np.dtype[Any], what: str = "the working memory") -> View:
        """Allocate an array from this queue's pool. It lives as long as its view.

        `what` names the array in the error if it is too large.
        """
        runtime, nbytes = self.runtime, count * dtype.itemsize
        if nbytes > runtime.largest_buffer:
            runtime.require_room(nbytes, what)
        try:
            return new(View, (runtime.pool.allocate(nbytes), 0, dtype))
        except cl.Error as error:
            return View(runtime.retry(error, runtime.pool.allocate, nbytes), 0, dtype)

    def lasting(self, count: int, dtype: np.dtype[Any], what: str) -> View:
        """Allocate a device array outside the queue's pool, so that any queue may use it."""
        return View(self.runtime.new_buffer(count * dtype.itemsize, what), 0, dtype)

    def zeros(self, count: int, dtype: np.dtype[Any] = UINT32) -> View:
        view = self.empty(count, dtype)
        self.fill(view, count, 0)
        return view

    def fill(self, view: View, count: int, value: int) -> None:
        """Set the first elements of a view, which have 4 or 8 bytes each."""
        if not count:
            return
        pattern, nbytes = view.dtype.type(value), count * view.dtype.itemsize
        # The gpu layout always fills by a kernel, so that the path can be checked without a GPU.
        if self.runtime.trusts_fill and self.layout(_FILL.template, count) == "cpu":
            self._enqueue(cl.enqueue_fill_buffer, view.buffer, pattern, view.offset, nbytes)
        else:
            words, n = np.frombuffer(pattern.tobytes(), UINT32).tolist(), nbytes // UINT32.itemsize
            self.launch(_FILL, Grid(1, n, work=n), words=view, n=n, even=words[0], odd=words[-1])

    def copy(self, target: View, origin: View, count: int) -> None:
        """Copy `count` elements from one device array to another."""
        if count:
            nbytes = count * origin.dtype.itemsize
            offsets = {"src_offset": origin.offset, "dst_offset": target.offset}
            command = partial(cl.enqueue_copy, byte_count=nbytes, **offsets)
            self._enqueue(command, target.buffer, origin.buffer)

    def upload(self, array: NDArray[Any], what: str = "an input") -> View:
        """Copy a host array to the device at once, into a buffer that any queue may use."""
        contents = as_bytes(np.ascontiguousarray(array)) if array.size else None
        return View(self.runtime.new_buffer(array.nbytes, what, contents), 0, array.dtype)

    def send(self, array: NDArray[Any]) -> View:
        """Copy a host array to the device, for this queue alone and perhaps asynchronously.

        The array must not change until the next wait. A call that never waits should `upload`
        instead, since it would block on the transfer.
        """
        if self.runtime.cheap_buffers or not array.size:
            return self.upload(array)
        view = self.empty(array.size, array.dtype, "an input")
        self.write(view, np.ascontiguousarray(array))
        return view

    def write(self, view: View, array: NDArray[Any]) -> None:
        """Enqueue a copy of a contiguous host array, which must not change until the next wait."""
        self._transfers += (self._enqueue(_write, view.buffer, as_bytes(array), view.offset),)

    def constant(self, make: Callable[[], NDArray[Any]]) -> View:
        """Return a table that never changes. It is made and uploaded once for the queue."""
        constants = self.runtime.constants
        if make not in constants:
            constants[make] = self.upload(make(), "a table")
        return constants[make]

    def download(self, array: NDArray[Any], view: View) -> None:
        """Enqueue a copy into a contiguous host array, which is whole after the next wait."""
        if array.size:
            self._transfers += (self._enqueue(_read, view.buffer, as_bytes(array), view.offset),)

    def enqueue_fetch(self, view: View, count: int) -> NDArray[Any]:
        """Return a host array that holds the first elements of a view after the next wait."""
        array = np.empty(count, view.dtype)
        self.download(array, view)
        return array

    def fetch(self, view: View, count: int) -> NDArray[Any]:
        """Copy the first `count` elements of a view to the host, and wait for them."""
        array = self.enqueue_fetch(view, count)
        self.wait()
        return array


def as_bytes(array: NDArray[Any]) -> NDArray[Any]:
    """Return the array in a form that has the buffer protocol, which dates and records can lack."""
    return array if array.dtype.kind in "fiu" else array.reshape(-1).view(BYTE)

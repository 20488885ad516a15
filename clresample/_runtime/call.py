"""One public call: its queue, its arrays on the way in and out, and the checks that end it."""

from __future__ import annotations

import ctypes
import math
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray
from pyopencl.array import Array

from . import forks, strided, tuning_file
from .arguments import AnyArray, as_output
from .arrays import UINT32, DeviceArray, DType, Shape, View, download, finished, new, view_of, wrap
from .commands import Commands, as_bytes
from .devices import default_queue, require_queue
from .parameters import layout_variable
from .queues import runtime_for, runtimes
from .quirks.direct import LocatedBuffer

_READ = cl.mem_flags.READ_ONLY | cl.mem_flags.USE_HOST_PTR
_WRITE = cl.mem_flags.READ_WRITE | cl.mem_flags.USE_HOST_PTR
_events_lock = threading.Lock()

# The host memory that kernels work in, by call. An interrupt can end a call between any two lines,
# so memory is entered here before its first use, and leaves only after a wait.
_borrowed: dict[weakref.ref[Call], tuple[cl.CommandQueue, list[cl.Buffer]]] = {}


class Call(Commands):
    """The context of one public call, which takes its arrays to the device and back.

    Leaving the `with` block waits for the device once, and only if the host needs to. The queue is
    that of the first device array, else the generator's, else the given one.
    """

    _awaited: tuple[cl.Event, ...] = ()  # the events that the device arrays came with
    _loan: weakref.ref[Call] | None = None  # the key in `_borrowed`, once host memory is in use
    _waits = False  # whether leaving has to wait for the device
    _checks: tuple[tuple[Callable[[int], Exception], Sequence[int] | NDArray[Any], View], ...] = ()
    _unpacks: tuple[tuple[View, Array], ...] = ()  # contiguous results, and their strided outputs
    _downloads: tuple[tuple[NDArray[Any], View], ...] = ()
    _late_downloads: tuple[tuple[NDArray[Any], View], ...] = ()  # only if the checks pass

    def __init__(
        self,
        *arrays: object,
        queue: cl.CommandQueue | None = None,
        generator_queue: cl.CommandQueue | None = None,
        on_device: bool = False,
    ) -> None:
        if forks.inherited_driver:
            raise forks.refusal()
        if queue is not None:
            require_queue(queue)
        self._arrays: list[Array] = []
        chosen, mixed = None, generator_queue is not None or queue is not None
        for array in arrays:
            if isinstance(array, Array):
                self._arrays.append(array)
                chosen = chosen or array.queue
                mixed = mixed or array.queue is not chosen or chosen is None
                if array.events:
                    self._awaited += tuple(array.events)
        self.queue = chosen = chosen or generator_queue or queue or default_queue()
        self.runtime = runtime = runtimes.get(chosen) or runtime_for(chosen)
        self.settings = layout_variable(), tuning_file.revision, runtime.builder.override
        self.on_device = on_device or bool(self._arrays)  # whether results stay there
        if mixed:
            self._require_one_context(*self._arrays, generator_queue, queue)
        if self._awaited:
            self.follow(self._awaited)

    def _require_one_context(self, *others: Array | cl.CommandQueue | None) -> None:
        queue, context = self.queue, self.runtime.context
        for other in others:
            if other is not None and other is not queue and other.context != context:
                raise ValueError(
                    "The arrays, the generator and the queue are in different OpenCL contexts. "
                    "Create them all on one queue, and give each device array its queue."
                )

    def __enter__(self) -> Call:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        checks, self._checks = self._checks, ()  # an explanation may refer to this call
        if failure is not None:
            self._abandon()
            return
        try:
            for view, array in self._unpacks:
                strided.unpack(self, view, array)
            for host, view in self._downloads:
                self.download(host, view)
            self._finish(self._waits or self.last is self._awaited_last)
        except BaseException:
            self._abandon()
            raise
        for explain, status, _ in checks:
            if status[0] if len(status) == 1 else np.count_nonzero(status):
                raise explain(int(np.flatnonzero(status)[0]))
        for host, view in self._late_downloads:
            self._deliver(host, view)

    def _finish(self, waits: bool) -> None:
        """Wait for the commands or else only flush them, and update the device arrays' events."""
        if waits:
            self.wait()
            if self._loan:
                _borrowed.pop(self._loan, None)
        elif self.last is not None:
            self.queue.flush()
        if self.last is not None and (self._awaited or not waits):
            self._update_events([] if waits else [self.last])

    def _abandon(self) -> None:
        """Clean up after a failure, which may have come before the last command was recorded."""
        if self._loan:
            self.queue.finish()
        elif self._arrays:
            self.last = cl.enqueue_marker(self.queue, wait_for=self._wait_for)
        self._finish(waits=bool(self._loan))

    def _update_events(self, latest: list[cl.Event]) -> None:
        """Replace the events that this call waited for by `latest`, in each device array.

        The call's last event implies all that it waited for, so those can go.
        """
        with _events_lock:
            for array in self._arrays:
                array.events[:] = latest + [
                    event
                    for event in array.events
                    if (event not in self._awaited and event is not self.last)
                    # Dropping the event of an unfinished transfer would block.
                    or (isinstance(event, cl.NannyEvent) and not finished(event))
                ]

    def _deliver(self, host: NDArray[Any], view: View) -> None:
        """Copy a view into a host array of any strides, and wait for the copy."""
        if host.flags.c_contiguous:
            self.download(host, view)
            self.wait()
        else:
            host[...] = self.fetch(view, host.size).reshape(host.shape)

    def check(self, status: View, length: int, explain: Callable[[int], Exception]) -> None:
        """Register `length` status words that kernels write, to be checked when the call ends.

        If any is not 0, the call raises `explain(k)`, where k is the index of the first.
        """
        visible, first = getattr(status.buffer, "host", None), status.offset // UINT32.itemsize
        words = visible[first : first + length] if visible else self.fetch_later(status, length)
        self._checks += ((explain, words, status),)  # the view keeps the words from being reused
        self._waits = True

    def fetch_later(self, view: View, count: int) -> NDArray[Any]:
        """Return a host array that holds the first elements of a view once the call has ended."""
        array = np.empty(count, view.dtype)
        self._downloads += ((array, view),)
        self._waits = True
        return array

    def read(self, array: AnyArray, dtype: DType, name: str, out: object = None) -> View:
        """Return an input on the device, as contiguous elements of the dtype.

        It is copied if `out` overlaps it. `name` is for error messages.
        """
        overlaps = out is not None and self._overlaps(array, out)
        if isinstance(array, Array):
            if array.dtype == dtype and _is_plain(array) and not overlaps:
                return view_of(array, self.runtime.pool)
            copy = self.empty(int(array.size), dtype, name)
            strided.pack(self, array, copy)
            return copy
        if array.size * dtype.itemsize > self.runtime.largest_buffer:
            self.runtime.require_room(array.size * dtype.itemsize, name)
        flags = array.flags
        usable = array.dtype == dtype and flags.c_contiguous and flags.aligned
        if overlaps or not usable:
            array = np.array(array, dtype, order="C")
        if array.size and self.runtime.shares_memory:
            return self._borrow(array, _READ)
        return self.upload(array, name)

    def result(self, shape: Shape, dtype: DType, out: object = None) -> tuple[Any, View]:
        """Return the call's result, and the view through which kernels write it.

        The result is `out` if that is given, and else a new array on the device or the host. It is
        complete when the call ends.
        """
        if out is not None:
            return out, self._bind_output(as_output(out, shape, dtype))
        return (self.device_result if self.on_device else self.host_result)(shape, dtype)

    def device_result(self, shape: Shape, dtype: DType) -> tuple[DeviceArray, View]:
        """Return a new device array, and the view through which kernels write it."""
        view = self.empty(math.prod(shape), dtype, "the result")
        array = wrap(self.queue, self.runtime.context, view, shape)
        self._arrays.append(array)
        return array, view

    def host_result(self, shape: Shape, dtype: DType) -> tuple[NDArray[Any], View]:
        """Return a new NumPy array, and the view through which kernels write it."""
        runtime, size = self.runtime, math.prod(shape)
        if size and runtime.shares_memory and size * dtype.itemsize <= runtime.largest_buffer:
            host = np.empty(shape, dtype)
            return host, self._borrow(host, _WRITE)
        view = self.empty(size, dtype, "the result")
        return self.fetch_later(view, size).reshape(shape), view

    def update(self, array: AnyArray) -> View:
        """Return a contiguous view of an array that kernels change in place."""
        if isinstance(array, Array) or self._can_borrow(array):
            return self._bind_output(array)
        view = self.upload(array, "the array")
        self._late_downloads += ((array, view),)
        self._waits = True
        return view

    def to_host(self, array: AnyArray) -> NDArray[Any]:
        """Return an input as a NumPy array, for an error message. A device array is waited for."""
        return download(array.with_queue(self.queue)) if isinstance(array, Array) else array

    def _bind_output(self, out: AnyArray) -> View:
        """Return the view that kernels write for the user's `out`, and arrange any copy back.

        If the call fails its checks, `out` changes no more than the kernels themselves change it.
        """
        self.runtime.require_room(int(out.nbytes), "the result")
        if isinstance(out, Array) and _is_plain(out):
            return view_of(out, self.runtime.pool)
        if isinstance(out, np.ndarray) and self._can_borrow(out):
            return self._borrow(out, _WRITE)
        view = self.empty(int(out.size), out.dtype, "the result")
        if isinstance(out, Array):
            strided.pack(self, out, view)
            self._unpacks += ((view, out),)
        else:
            self._late_downloads += ((out, view),)
            self._waits = True
        return view

    def _can_borrow(self, array: NDArray[Any]) -> bool:
        flags, shares_memory = array.flags, self.runtime.shares_memory
        return shares_memory and flags.c_contiguous and flags.aligned and array.size > 0

    def _borrow(self, array: NDArray[Any], flags: int) -> View:
        """Let kernels work directly in a host array's memory, which is kept until a wait."""
        if self._loan is None:
            if _borrowed:
                _release_abandoned()
            loan = weakref.ref(self)
            _borrowed[loan] = self.queue, []
            self._loan, self._waits = loan, True
        buffer = LocatedBuffer(self.runtime.context, flags, 0, as_bytes(array))
        buffer.address = array.__array_interface__["data"][0]
        _borrowed[self._loan][1].append(buffer)
        view = new(View, (buffer, 0, array.dtype))
        if flags == _WRITE and not self.runtime.coherent:
            # Reading a borrowed buffer into its own memory copies nothing, and makes it current.
            self._downloads += ((array, view),)
        return view

    def _overlaps(self, array: AnyArray, out: object) -> bool:
        """Whether writing to `out` could change the array."""
        target = as_output(out)
        if not array.size or not target.size:
            return False
        first, second = (self._storage(each) for each in (array, target))
        if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
            return bool(np.may_share_memory(first, second))
        return isinstance(first, int) and isinstance(second, int) and first == second

    def _storage(self, array: AnyArray) -> NDArray[Any] | int:
        """Return the host memory that an array lies in, or else the handle of its whole buffer."""
        if isinstance(array, np.ndarray):
            return array
        buffer: Any = view_of(array, self.runtime.pool).buffer
        if isinstance(buffer, cl.SVMPointer):  # only the bounds of this array are ever read
            memory = (ctypes.c_uint8 * (buffer.size or 1)).from_address(buffer.svm_ptr)
            return np.ctypeslib.as_array(memory)
        whole = buffer.associated_memobject or buffer
        if whole.flags & cl.mem_flags.USE_HOST_PTR:
            return np.asarray(whole.get_host_array(whole.size, np.uint8))
        return int(whole.int_ptr)


def _release_abandoned() -> None:
    """Release the host memory borrowed by calls that were interrupted before their wait."""
    for loan, (queue, _) in list(_borrowed.items()):
        if loan() is None:
            queue.finish()
            _borrowed.pop(loan, None)


def _is_plain(array: Array) -> bool:
    """Whether a device array is contiguous, aligned and in a buffer, as any command needs.

    Shared virtual memory does not count, since only kernels take it.
    """
    if type(array) is not DeviceArray and isinstance(array.base_data, cl.SVMPointer):
        return False
    size = array.dtype.itemsize
    # The flags take longer to compute than a small call's kernel does.
    return array.offset % size == 0 and bool(array.strides == (size,) or array.flags.c_contiguous)

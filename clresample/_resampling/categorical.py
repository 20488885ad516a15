"""A distribution that is prepared once and drawn from many times."""

from __future__ import annotations

import math
from typing import Any, Generic, overload

import pyopencl as cl
from numpy.typing import ArrayLike
from pyopencl.array import Array
from typing_extensions import TypeVar

from .._primitives.weights import as_weights, read_weights
from .._runtime import arguments
from .._runtime.arguments import ArrayInput, DeviceOut, Indices, Output, Size
from .._runtime.arrays import INT32, DeviceArray
from .._runtime.call import Call
from .._runtime.forks import RefusedInFork, unpickling
from .._runtime.plans import Grid, pipeline
from ..random._generator import Seed, engine_for
from .table import Table, blocks_for_draws

_Result = TypeVar("_Result", default=Any)
_PICKLE_VERSION = 1


class Categorical(RefusedInFork, Generic[_Result]):
    """Independent draws of indices in proportion to weights, at a constant expected cost each.

    It keeps a table of up to 12 bytes a weight on the device, and not the weights themselves.
    A pickle holds that table, and opens on the default queue.

    Args:
        weights: ``(N,)``, or ``(batch, N)`` for independent rows, in any scale.
        log: Whether these are log-weights.
        queue: The queue to use if the array has none.

    Raises:
        ValueError: A weight is negative, NaN or infinite, or all those of a row are zero.

    >>> clr.Categorical([0.0, 2.0, 0.0]).sample(3)
    array([1, 1, 1], dtype=int32)
    """

    __module__ = "clresample"

    # fmt: off
    @overload
    def __init__(self: Categorical[DeviceArray], weights: Array, *, log: bool = False,
                 queue: cl.CommandQueue | None = None) -> None: ...
    @overload
    def __init__(self: Categorical[Indices], weights: ArrayLike, *, log: bool = False,
                 queue: cl.CommandQueue | None = None) -> None: ...
    # fmt: on
    def __init__(
        self, weights: ArrayInput, *, log: bool = False, queue: cl.CommandQueue | None = None
    ) -> None:
        array = as_weights(weights)
        with Call(array, queue=queue) as call:
            given = read_weights(call, array, log)
            rows, self._table = given.rows, Table.allocate(call, given.rows, lasting=True)
            kernels = rows.pipeline("resampling/tabulate", generator="philox")
            scratch = call.launch(kernels, rows.grid(rows.n), weights=rows, table=self._table)
            given.check(call, scratch.field("status"))
        self._queue, self._on_device = call.queue, call.on_device
        self._batch = tuple(array.shape[:-1])

    def __getstate__(self) -> dict[str, Any]:
        (n, bits, positions, guide), rows = self._table, math.prod(self._batch)
        with Call(queue=self._queue) as call:
            return {
                "version": _PICKLE_VERSION,
                "positions": call.fetch(positions, rows * n).reshape(*self._batch, n),
                "guide": call.fetch(guide, rows * (2**bits + 1)),
                "on_device": self._on_device,
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments.require_version(state, "Categorical", _PICKLE_VERSION)
        *batch, n = state["positions"].shape
        with unpickling(self), Call() as call:
            arrays = call.upload(state["positions"]), call.upload(state["guide"])
            self._table, self._batch = Table(n, n.bit_length() - 1, *arrays), tuple(batch)
            self._queue, self._on_device = call.queue, state["on_device"]

    def __copy__(self) -> Categorical[_Result]:
        return self  # it never changes

    def __deepcopy__(self, memo: object) -> Categorical[_Result]:
        return self

    @overload
    def sample(self, size: Size, rng: Seed = None, *, out: None = None) -> _Result: ...
    @overload
    def sample(self, size: Size, rng: Seed = None, *, out: DeviceOut) -> DeviceOut: ...
    def sample(self, size: Size, rng: Seed = None, *, out: Output | None = None) -> object:
        """Draw indices.

        Args:
            size: The number of draws for each row, or their shape.
            rng: As in `resample`.
            out: An int32 array to fill and return.

        Returns:
            int32 indices, which are on the device if the weights were.
        """
        shape, engine = arguments.as_shape(size), engine_for(rng)
        count, rows = arguments.as_count(math.prod(shape), "size"), math.prod(self._batch)
        queue, on_device = self._queue, self._on_device
        with Call(out, queue=queue, generator_queue=engine.queue, on_device=on_device) as call:
            result, view = call.result((*self._batch, *shape), INT32, out)
            call.launch(
                pipeline("resampling/categorical", generator=engine.indexed),
                Grid(rows, count, work=4 * count),
                table=self._table,
                draws=engine.draws(call, rows, blocks_for_draws(count)),
                size=count,
                ancestors=view,
            )
        return result

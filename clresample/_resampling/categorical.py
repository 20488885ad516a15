"""A distribution that is prepared once and drawn from many times."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pyopencl as cl

from .._primitives.rows import EXACT_SCAN, INT32
from .._primitives.weights import Weights, as_weights
from .._runtime.arguments import as_count, as_shape
from .._runtime.call import Call
from ..random._generator import Seed, bits_for
from .classical import new_table


class Categorical:
    """Independent draws of indices in proportion to weights, at a constant expected cost each.

    It keeps a table of up to 12 bytes a weight on the device, and not the weights themselves.

    >>> clr.Categorical([0.0, 2.0, 0.0]).sample(3)
    array([1, 1, 1], dtype=int32)
    """

    __module__ = "clresample"

    def __init__(
        self, weights: Any, *, log: bool = False, queue: cl.CommandQueue | None = None
    ) -> None:
        array = as_weights(weights)
        with Call(array, queue=queue) as call:
            rows = Weights(call, array, log)
            self._table = (rows.n, *new_table(rows, lasting=True))
            program = rows.program("resampling/independent", source="philox")
            rows.plan(program, rows.n)
            no_draws = 0, 0, 0, None, 0, 0, None, 0, 0
            rows.run(program, (*EXACT_SCAN, "tabulate"), *no_draws, *self._table[1:])
            rows.check()
        self._queue, self._on_device, self._batch = call.queue, call.on_device, rows.batch

    def sample(self, size: int | Sequence[int], rng: Seed = None, *, out: Any = None) -> Any:
        """int32 indices of shape `size` for each row. They live where the weights did."""
        shape, bits = as_shape(size), bits_for(rng)
        count, rows = as_count(math.prod(shape), "size"), math.prod(self._batch)
        queues = {"queue": self._queue, "generator_queue": bits._queue}
        with Call(out, on_device=self._on_device, **queues) as call:
            result, view = call.result((*self._batch, *shape), INT32, out)
            program = call.program("resampling/categorical", count, source=bits._indexed_source)
            blocks = -(-count // 2)
            drawing = *bits._draws(call, blocks * rows), blocks, *view, count
            parts = program.parts(rows, 4 * count)
            call.run(program, ("emit",), rows, parts, *drawing, *self._table)
        return result

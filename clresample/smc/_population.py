"""Particles on the device, and the model's move from one generation to the next."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyopencl.array import Array

from .._runtime.call import Call
from .._runtime.devices import DeviceError
from .._runtime.programs import Program
from .._runtime.templates import C_NAMES
from ._snippets import Source


class Inputs(NamedTuple):
    """All that one step of the model reads, but for the particles."""

    key: int
    t: int
    y: NDArray[Any]
    parameters: NDArray[Any]


class Weighing(NamedTuple):
    """The log-weights that a generation inherits: see kernels/smc/move.cl.mako."""

    record: Array
    complete: bool
    carried: Array


def pitch_for(n: int) -> int:
    """Whole vectors, and an odd number of them, so that planes do not evict each other."""
    return (-(-n // 16) | 1) * 16


def data(array: Array | None) -> Any:
    return None if array is None else array.base_data


class Mover:
    """Launches the kernels of a model in one precision."""

    def __init__(self, source: Source, dtype: np.dtype[Any]) -> None:
        self.source = source
        self.dtype = dtype
        self.columns = source.state + source.statistics
        self.precision = {"real": C_NAMES[dtype], "uses_fp64": dtype.itemsize == 8}
        self._built = source if dtype.itemsize == 8 else source.narrowed()

    def program(self, call: Call, n: int, replay: bool = False) -> Program:
        options = {"source": "philox", "lanes": 1, "model": self._built, "replay": replay}
        try:
            return call.program("smc/move", n, **options, **self.precision)
        except DeviceError as error:
            raise (self.source.blame(str(error)) or error) from error.__cause__

    def new_planes(self, call: Call, n: int) -> Array:
        return call.new_array((self.columns, pitch_for(n)), self.dtype)

    def move(
        self,
        call: Call,
        inputs: Inputs,
        n: int,
        origin: Array | None,
        ancestors: Any,
        target: Array,
        *,
        first: int = 0,
        weighing: Weighing | None = None,
        numbers: Any = None,
    ) -> Array | None:
        """Fill n particles of the target, and return their log-weights.

        They are numbered from `first`. With `numbers` they are replayed, and have no weights.
        """
        program = self.program(call, n, numbers is not None)
        log_weights = None if numbers else call.new_array((n,), self.dtype)
        given = call.upload(np.concatenate([inputs.y, inputs.parameters]))
        step = inputs.key, first, inputs.t, int(np.isnan(inputs.y).all()), given, n, numbers
        parents = ancestors, data(origin), 0 if origin is None else origin.shape[1]
        record, complete, carried = weighing or (None, False, None)
        weights = data(record), int(complete), data(carried)
        results = data(target), target.shape[1], data(log_weights)
        stage, parts = "advance" if inputs.t else "start", program.parts(1, 8 * self.columns * n)
        call.run(program, (stage,), 1, parts, *step, *parents, *weights, *results)
        return log_weights

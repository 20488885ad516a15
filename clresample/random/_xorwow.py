"""The XORWOW bit generator, bit for bit cuRAND's."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray

from .._runtime.arguments import as_count
from .._runtime.call import Call, View
from ._bits import UINT32, BitGenerator, Launch

_MOST_STREAMS = 2**28
_PERIOD = 2**160 - 1  # of the five words; the counter adds a factor of 2^32


@functools.cache
def _powers() -> NDArray[np.uint32]:
    """The step's matrix over GF(2) to the powers 2^0 ... 2^159, as xorwow_seed.cl.mako reads it."""
    v = np.packbits(np.eye(160, dtype=np.uint8), axis=1, bitorder="little").view("<u4")
    t = v[:, 0] ^ v[:, 0] >> 2
    images = np.column_stack([v[:, 1:], v[:, 4] ^ v[:, 4] << 4 ^ t ^ t << 1]).astype("<u4")
    matrices = [np.unpackbits(images.view(np.uint8), axis=1, bitorder="little")]
    for _ in range(159):
        matrix = matrices[-1].astype(np.float32)  # exact, and the product then runs in BLAS
        matrices.append(np.bitwise_and((matrix @ matrix).astype(np.uint8), np.uint8(1)))
    return np.packbits(matrices, axis=2, bitorder="little").view("<u4")


def _start(seed: int, steps: int) -> NDArray[np.uint32]:
    """The seeded words, the counter after the steps, and then the number of steps."""
    t0 = 1099087573 * (seed ^ 0xAAD26B49)
    t1 = 2591861531 * (seed >> 32 ^ 0xF7DCEFDD)
    words = [123456789 + t0, 362436069 ^ t0, 521288629 + t1, 88675123 ^ t1, 5783321 + t0]
    words.append(6615241 + t0 + t1 + 362437 * steps)
    words += [steps % _PERIOD >> 32 * k for k in range(5)]
    return np.array([word % 2**32 for word in words], np.uint32)


def _pitch(streams: int) -> int:
    return -(-streams // 16) * 16


def _new_states(call: Call, streams: int) -> Any:
    # Not from the pool: these outlive the call, and may next be used on another queue.
    return call.runtime.allocate(24 * _pitch(streams), "the XORWOW states", pooled=False)


def _seed_states(call: Call, seed: int, streams: int, offset: int) -> Any:
    states = _new_states(call, streams)
    steps, lead = divmod(offset, streams)
    program = call.program("random/xorwow_seed", streams)
    tables = call.upload(_powers()), call.upload(_start(seed, steps)), call.scratch(24)
    parts = program.parts(1, 256 * streams)
    call.run(program, ("skip_row", "spread_streams"), 1, parts, *tables, states, streams, lead)
    return states


class XORWOW(BitGenerator):
    """cuRAND's default generator: the fastest here, but statistically weaker than `Philox`.

    Word n is step ``n // streams`` of stream ``n % streams``, and streams start 2^67 steps apart.
    `offset` is the first word. The default of 4096 streams is cuRAND's own order.

    >>> clr.random.XORWOW(1234).random_raw(2).get()
    array([ 624778773, 3522650202], dtype=uint32)
    """

    __module__ = "clresample.random"
    _source, _indexed_source = "xorwow", "stored"
    _fields = ("seed", "streams", "offset", "spawned")

    # The states on a device, with the next word's stream in column 0, and the events that wrote
    # them. They follow from the seed and the offset, so they can be dropped at any time.
    _cache: tuple[cl.Context, Any, list[cl.Event]] | None = None

    def __init__(
        self,
        seed: Any = None,
        *,
        streams: int = 4096,
        offset: int = 0,
        queue: cl.CommandQueue | None = None,
    ) -> None:
        super().__init__(seed, queue)
        self._streams = _as_streams(streams)
        self._offset = as_count(offset, "offset", None)

    @property
    def streams(self) -> int:
        """How many streams take turns."""
        return self._streams

    def _read_state(self, state: Mapping[str, Any]) -> dict[str, int]:
        numbers = super()._read_state(state)
        _as_streams(numbers["streams"])
        return numbers

    def _moved(self) -> None:
        self._cache = None

    def _check_out(self, call: Call) -> Any:
        """The states, for a kernel to change. If that fails, no stale ones are left behind."""
        cache, self._cache = self._cache, None
        if cache is None or cache[0] != call.runtime.context:
            return _seed_states(call, self._seed, self._streams, self._offset)
        call.follow(cache[2])
        return cache[1]

    def _check_in(self, call: Call, states: Any, words: int) -> None:
        self._offset += words
        self._cache = call.runtime.context, states, list(call.progress)

    def _run_units(self, call: Call, turns: int, blocks: int, launch: Launch) -> None:
        with self._lock:
            states = self._check_out(call)
            launch((0, 0, 0, states, self._streams, turns, blocks))
            self._check_in(call, states, 4 * blocks * turns * self._streams)

    def _write_raw(self, call: Call, out: View, n: int) -> None:
        streams = self._streams
        program = call.program("random/xorwow_raw", streams, source="xorwow")
        states = self._check_out(call)
        grid = 0, 0, 0, states, streams, -(-n // streams), 0
        call.run(program, ("raw",), 1, program.parts(1, n), *grid, *out, n)
        if n % streams:
            turned, parts = _new_states(call, streams), program.parts(1, 12 * streams)
            call.run(program, ("turn_columns",), 1, parts, states, turned, streams, n % streams)
            states = turned
        self._check_in(call, states, n)

    def _draws(self, call: Call, blocks: int) -> tuple[Any, ...]:
        words = call.scratch(16 * blocks)
        if blocks:
            with self._lock:
                self._write_raw(call, View(words, 0), 4 * blocks)
        return 0, 0, 0, words, max(blocks, 1)

    def _reserve(self, call: Call, streams: int, steps: int) -> Any:
        """Separate states for the first streams, and a skip over the steps they may take."""
        first = -(-self._offset // self._streams)
        self._offset = (first + steps) * self._streams
        self._moved()
        return _seed_states(call, self._seed, streams, first * streams) if streams else None

    def _open_units(self, call: Call, units: int) -> tuple[Any, ...]:
        width = _pitch(min(self._streams, units))
        turns = -(-units // width)
        return 0, 0, 0, self._reserve(call, width, turns << 22), width, turns, 2**20

    def _hand_out(self, call: Call, n: int) -> Any:
        result, view = call.result((6, n), UINT32)
        states = self._reserve(call, n, 2**40)
        if n:
            for plane in range(6):
                places = {"src_offset": 4 * plane * _pitch(n), "dst_offset": 4 * plane * n}
                call.enqueue(cl.enqueue_copy, view.buffer, states, byte_count=4 * n, **places)
        return result


def _as_streams(streams: int) -> int:
    if as_count(streams, "streams", _MOST_STREAMS) == 0:
        raise ValueError("streams must be at least 1")
    return int(streams)

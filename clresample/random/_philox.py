"""The Philox4x32-10 bit generator."""

from __future__ import annotations

from typing import Any

import pyopencl as cl

from .._runtime.call import Call, View
from ._bits import UINT32, WORD, BitGenerator, Launch


class Philox(BitGenerator):
    """Philox4x32-10, keyed by the seed: statistically strong, and with no state on the device.

    >>> bits = clr.random.Philox(7)
    >>> bits.random_raw(3).get()[2] == clr.random.Philox(7).advance(2).random_raw(1).get()[0]
    np.True_
    """

    __module__ = "clresample.random"
    _source = _indexed_source = "philox"
    _streams = 64

    def __init__(self, seed: Any = None, *, queue: cl.CommandQueue | None = None) -> None:
        super().__init__(seed, queue)

    def _counter(self, block: int) -> tuple[int, int, int]:
        return self._seed, block & WORD, block >> 64 & WORD

    def _take(self, blocks: int) -> tuple[int, int, int]:
        """The key and counter of the next whole block."""
        with self._lock:
            first = -(-self._offset // 4)
            self._offset = 4 * (first + blocks)
            return self._counter(first)

    def _draws(self, call: Call, blocks: int) -> tuple[Any, ...]:
        return *self._take(blocks), None, 0

    def _run_units(self, call: Call, turns: int, blocks: int, launch: Launch) -> None:
        launch((*self._take(turns * self._streams * blocks), None, self._streams, turns, blocks))

    def _open_units(self, call: Call, units: int) -> tuple[Any, ...]:
        turns = -(-units // self._streams)
        return *self._take(turns * self._streams << 20), None, self._streams, turns, 2**20

    def _write_raw(self, call: Call, out: View, n: int) -> None:
        program = call.program("random/philox_raw", n, source="philox")
        block, skip = divmod(self._offset, 4)
        draws = (*self._counter(block), None, 0)
        call.run(program, ("raw",), 1, program.parts(1, 4 * n), *draws, skip, *out, n)
        self._offset += n

    def _hand_out(self, call: Call, n: int) -> Any:
        states, view = call.result((7, n), UINT32)
        # Streams start at multiples of 2^38 blocks, so that none carries into the high word.
        self._offset = -(-self._offset // 2**40) * 2**40
        program = call.program("random/philox_streams", n)
        call.run(
            program, ("streams",), 1, program.parts(1, 7 * n), *self._take(n << 38), view[0], n
        )
        return states

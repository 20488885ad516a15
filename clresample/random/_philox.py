"""The Philox4x32-10 bit generator."""

from __future__ import annotations

import pyopencl as cl

from .._runtime.arrays import UINT32, DeviceArray, View, new
from .._runtime.call import Call
from .._runtime.commands import Commands
from .._runtime.devices import require_queue
from .._runtime.plans import Grid, pipeline
from ._bits import BitGenerator, Entropy
from ._engine import WORD, Engine, PhiloxDraws, PhiloxStreams, as_seed

_STATE_WORDS = 7  # of a stream in a user's kernel


class PhiloxEngine(Engine):
    """The engine of `Philox`. The key is the seed, and the counter is the index of a block."""

    kind = indexed = "philox"
    streams = 64

    def _take(self, blocks: int) -> tuple[int, int, int]:
        """Take `blocks` whole blocks. Return the key, and the first counter as (low, high)."""
        with self.lock:
            first = -(-self.offset // 4)
            self.offset = 4 * (first + blocks)
            return self.seed, first & WORD, first >> 64 & WORD

    def draws(self, call: Commands, rows: int, blocks: int) -> PhiloxDraws:
        return new(PhiloxDraws, (*self._take(rows * blocks), blocks))

    def open_units(self, call: Commands, turns: int, blocks: int) -> PhiloxStreams:
        key, low, high = self._take(turns * self.streams * blocks)
        return PhiloxStreams(key, low, high, self.streams, turns, blocks)

    def reserve_units(self, call: Commands, units: int) -> PhiloxStreams:
        return self.open_units(call, -(-units // self.streams), 2**20)

    def write_words(self, call: Commands, out: View, n: int) -> None:
        block, skip = divmod(self.offset, 4)
        draws = PhiloxDraws(self.seed, block & WORD, block >> 64 & WORD, per_row=0)
        kernels = pipeline("random/philox_raw", generator="philox")
        call.launch(kernels, Grid(1, n, work=4 * n), draws=draws, skip=skip, n=n, out=out)
        self.offset += n

    def device_streams(self, call: Call, n: int) -> DeviceArray:
        states, view = call.device_result((_STATE_WORDS, n), UINT32)
        # Streams start at multiples of 2^38 blocks, so that none carries into the high word.
        self.offset = -(-self.offset // 2**40) * 2**40
        key, low, high = self._take(n << 38)
        kernels, grid = pipeline("random/philox_streams"), Grid(1, n, work=_STATE_WORDS * n)
        call.launch(kernels, grid, key=key, low=low, high=high, n=n, states=view)
        return states


class BatchEngine(PhiloxEngine):
    """The random engine for one time step of a batch of filters, with a stream for each filter.

    A row's draws do not depend on which other rows run. A counter's high word has the time and the
    number of the request. Its low word runs on from row to row.
    """

    rows_apart = True

    def __init__(self, seed: int, rows: range, t: int) -> None:
        super().__init__(seed)
        self.first_row, self._rows, self.offset = rows.start, len(rows), t << 32

    def _take(self, blocks: int) -> tuple[int, int, int]:
        self.offset += 1
        return self.seed, blocks // self._rows * self.first_row & WORD, self.offset

    def reserve_units(self, call: Commands, units: int) -> PhiloxStreams:
        key, low, high = self._take(units * 2**20)
        return PhiloxStreams(key, low, high, self.streams, -(-units // self.streams), 2**20)


class Philox(BitGenerator):
    """Philox4x32-10, keyed by the seed. It is statistically strong, and has no state on the device.

    Args:
        seed: An integer, a sequence of them, a NumPy generator or `SeedSequence`, or None for
            fresh entropy.
        queue: The queue for its calls. Without one, each call finds its own.

    >>> bits = clr.random.Philox(7)
    >>> bool(bits.random_raw(3).get()[2] == clr.random.Philox(7).advance(2).random_raw(1).get()[0])
    True
    """

    __module__ = "clresample.random"
    _name, _new_engine = "Philox", PhiloxEngine

    def __init__(self, seed: Entropy = None, *, queue: cl.CommandQueue | None = None) -> None:
        require_queue(queue)
        self._engine = PhiloxEngine(as_seed(seed), queue)

"""The XORWOW bit generator, bit for bit cuRAND's."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray

from .._runtime.arguments import as_count
from .._runtime.arrays import UINT32, DeviceArray, View
from .._runtime.call import Call
from .._runtime.commands import Commands
from .._runtime.devices import require_queue
from .._runtime.plans import Grid, pipeline
from ._bits import BitGenerator, Entropy
from ._engine import Engine, StoredDraws, Streams, XorwowStreams, as_seed, launch_units

_MOST_STREAMS = 2**28
_STATE_WORDS = 6
_PERIOD = 2**160 - 1  # of the five words; the counter adds a factor of 2^32


@functools.cache
def _powers() -> NDArray[np.uint32]:
    """Raise the step's matrix over GF(2) to the powers 2^0 to 2^159, for xorwow_seed.cl.mako."""
    v = np.packbits(np.eye(160, dtype=np.uint8), axis=1, bitorder="little").view("<u4")
    t = v[:, 0] ^ v[:, 0] >> 2
    images = np.column_stack([v[:, 1:], v[:, 4] ^ v[:, 4] << 4 ^ t ^ t << 1]).astype("<u4")
    matrices = [np.unpackbits(images.view(np.uint8), axis=1, bitorder="little")]
    for _ in range(159):
        matrix = matrices[-1].astype(np.float32)  # exact, and the product then runs in BLAS
        matrices.append(np.bitwise_and((matrix @ matrix).astype(np.uint8), np.uint8(1)))
    return np.packbits(matrices, axis=2, bitorder="little").view("<u4")


class _Origin(NamedTuple):
    """The state of stream 0: five words and the counter."""

    v0: int
    v1: int
    v2: int
    v3: int
    v4: int
    d: int


def _origin(seed: int, steps: int) -> _Origin:
    """Seed one state as cuRAND does, and skip the steps."""
    t0 = 1099087573 * (seed ^ 0xAAD26B49)
    t1 = 2591861531 * (seed >> 32 ^ 0xF7DCEFDD)
    seeded = 123456789 + t0, 362436069 ^ t0, 521288629 + t1, 88675123 ^ t1, 5783321 + t0
    words, left = np.array([word % 2**32 for word in seeded], "<u4"), steps % _PERIOD
    for bit in range(left.bit_length()):
        if left >> bit & 1:
            chosen = np.unpackbits(words.view(np.uint8), bitorder="little").astype(bool)
            words = np.bitwise_xor.reduce(_powers()[bit, chosen])
    return _Origin._make([*words.tolist(), (6615241 + t0 + t1 + 362437 * steps) % 2**32])


def _pitch(streams: int) -> int:
    """Round a number of streams up to whole vectors of any width, as `pitch_of` does in C."""
    return -(-streams // 16) * 16


def _new_states(call: Commands, streams: int) -> View:
    return call.lasting(_STATE_WORDS * _pitch(streams), UINT32, "the XORWOW states")


def _seed_states(call: Commands, seed: int, streams: int, offset: int) -> View:
    """Compute all the streams' states on the device, as they are after `offset` words."""
    states = _new_states(call, streams)
    steps, lead = divmod(offset, streams)
    kernels = pipeline("random/xorwow_seed")
    grid = Grid(1, streams, work=1024 * streams, parallel=streams)
    powers, origin = call.constant(_powers), _origin(seed, steps)
    call.launch(
        kernels, grid, powers=powers, origin=origin, states=states, streams=streams, lead=lead
    )
    return states


class XorwowEngine(Engine):
    """The engine of `XORWOW`, which caches its streams' states on the device between calls."""

    kind, indexed = "xorwow", "stored"
    fields = ("seed", "streams", "offset", "spawned")

    # The states on a device, with the next word's stream in column 0, and the events that wrote
    # them. They follow from the seed and the offset, so they can be dropped at any time.
    cache: tuple[cl.Context, View, list[cl.Event]] | None = None

    def moved(self) -> None:
        self.cache = None

    def _check_out(self, call: Commands) -> View:
        """Take the streams' states from the cache, or seed them, for a kernel to change.

        If the launch then fails, no stale states are left behind.
        """
        cache, self.cache = self.cache, None
        if cache is None or cache[0] != call.runtime.context:
            return _seed_states(call, self.seed, self.streams, self.offset)
        call.follow(cache[2])
        return cache[1]

    def _check_in(self, call: Commands, states: View, words: int) -> None:
        """Cache the states again, after the last launch has drawn `words` words from them."""
        self.offset += words
        self.cache = call.runtime.context, states, [call.last] if call.last else []

    def open_units(self, call: Commands, turns: int, blocks: int) -> XorwowStreams:
        return XorwowStreams(self._check_out(call), self.streams, turns, blocks)

    def close_units(self, call: Commands, streams: Streams) -> None:
        assert isinstance(streams, XorwowStreams)
        self._check_in(call, streams.states, 4 * streams.blocks * streams.turns * streams.width)

    def write_words(self, call: Commands, out: View, n: int) -> None:
        width, states = self.streams, self._check_out(call)
        kernels = pipeline("random/xorwow_raw", generator="xorwow")
        streams = XorwowStreams(states, width, -(-n // width), blocks=0)
        launch_units(call, kernels.only("raw"), streams, width, 1, n=n, out=out)
        if n % width:
            turned, grid = _new_states(call, width), Grid(1, width, work=2 * _STATE_WORDS * width)
            rotate = kernels.only("turn_columns")
            call.launch(rotate, grid, states=states, turned=turned, width=width, lead=n % width)
            states = turned
        self._check_in(call, states, n)

    def draws(self, call: Commands, rows: int, blocks: int) -> StoredDraws:
        words = call.empty(4 * rows * blocks, UINT32)
        if rows * blocks:
            with self.lock:
                self.write_words(call, words, 4 * rows * blocks)
        return StoredDraws(words, max(rows * blocks, 1), blocks)

    def _skip_steps(self, steps: int) -> int:
        """Skip whole steps of every stream, and return the index of the first that is skipped."""
        first = -(-self.offset // self.streams)
        self.advance((first + steps) * self.streams - self.offset)
        return first

    def reserve_units(self, call: Commands, units: int) -> XorwowStreams:
        width = _pitch(min(self.streams, units))
        turns = -(-units // width)
        states = _seed_states(call, self.seed, width, self._skip_steps(4 * turns * 2**20) * width)
        return XorwowStreams(states, width, turns, 2**20)

    def device_streams(self, call: Call, n: int) -> DeviceArray:
        result, view = call.device_result((_STATE_WORDS, n), UINT32)
        first = self._skip_steps(2**40)
        if n:
            states = _seed_states(call, self.seed, n, first * n)
            for word in range(_STATE_WORDS):
                call.copy(view.skip(word * n), states.skip(word * _pitch(n)), n)
        return result


class XORWOW(BitGenerator):
    """cuRAND's default generator. It is the fastest here, but statistically weaker than `Philox`.

    Word n is step ``n // streams`` of stream ``n % streams``, and streams start 2^67 steps apart.

    Args:
        seed: As in `Philox`.
        streams: How many streams take turns. The default gives cuRAND's own order. On a GPU
            that is enough for the samplers, but raw words and chains have a work-item for each.
        offset: The number of the first word.
        queue: The queue for its calls. Without one, each call finds its own.

    >>> clr.random.XORWOW(1234).random_raw(2).get()
    array([ 624778773, 3522650202], dtype=uint32)
    """

    __module__ = "clresample.random"
    _name, _new_engine = "XORWOW", XorwowEngine

    def __init__(
        self,
        seed: Entropy = None,
        *,
        streams: int = 4096,
        offset: int = 0,
        queue: cl.CommandQueue | None = None,
    ) -> None:
        require_queue(queue)
        self._engine = XorwowEngine(as_seed(seed), queue)
        streams, offset = _as_streams(streams), as_count(offset, "offset", None)
        self._engine.restore({"streams": streams, "offset": offset})

    @property
    def streams(self) -> int:
        """How many streams take turns."""
        return self._engine.streams

    def _read_state(self, state: Mapping[str, Any]) -> dict[str, int]:
        numbers = super()._read_state(state)
        _as_streams(numbers["streams"])
        return numbers


def _as_streams(streams: int) -> int:
    if as_count(streams, "streams", _MOST_STREAMS) == 0:
        raise ValueError("streams must be at least 1")
    return int(streams)

"""The inner side of a bit generator: what schemes, samplers and filters take random words from."""

from __future__ import annotations

import hashlib
import os
import threading
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pyopencl as cl

from .._runtime.arguments import as_count
from .._runtime.arrays import DeviceArray, View, new
from .._runtime.call import Call
from .._runtime.commands import Commands
from .._runtime.plans import MOST_SERIAL_WORK, Grid, Pipeline

WORD = 2**64 - 1
_Engine = TypeVar("_Engine", bound="Engine")


class PhiloxDraws(NamedTuple):
    """The `Draws` of kernels/random/draws.cl.mako, as a key and the counter of the first block."""

    key: int
    low: int
    high: int
    per_row: int


class StoredDraws(NamedTuple):
    """The `Draws` of kernels/random/draws.cl.mako, as words in memory."""

    words: View
    stored: int  # blocks
    per_row: int


class PhiloxStreams(NamedTuple):
    """The `Streams` of kernels/random/streams.cl.mako: `width` by `turns` units of `blocks`."""

    key: int
    low: int
    high: int
    width: int
    turns: int
    blocks: int


class XorwowStreams(NamedTuple):
    """The `Streams` of kernels/random/streams.cl.mako: a state for each of `width` columns."""

    states: View
    width: int
    turns: int
    blocks: int
    first_turn: int = 0


class Retries(NamedTuple):
    """A Philox key and nonce for the draws that a sampler rejects."""

    key: int
    nonce: int


Draws: TypeAlias = PhiloxDraws | StoredDraws
Streams: TypeAlias = PhiloxStreams | XorwowStreams


def cut_turns(streams: Streams, cost: int) -> list[Streams]:
    """Cut a grid of units into launches, since a XORWOW stream takes its turns one by one.

    The `cost` of a unit is in the measure of `Grid.work`.
    """
    if isinstance(streams, PhiloxStreams):
        return [streams]
    most = max(MOST_SERIAL_WORK // cost, 1)
    return [
        streams._replace(first_turn=first, turns=min(first + most, streams.turns))
        for first in range(0, max(streams.turns, 1), most)
    ]


def grid_of_units(streams: Streams, n: int, cost: int, together: int = 1) -> Grid:
    """`together` is the most turns of a XORWOW stream that work-items can share."""
    if isinstance(streams, PhiloxStreams):
        units = parallel = streams.width * streams.turns
    else:
        turns = streams.turns - streams.first_turn
        units, parallel = streams.width * turns, streams.width * max(min(turns, together), 1)
    return new(Grid, (1, n, units * cost, 0, parallel, 0, 0))


def launch_units(
    call: Commands,
    kernels: Pipeline,
    streams: Streams,
    n: int,
    cost: int,
    together: int = 1,
    /,
    **arguments: object,
) -> None:
    """Launch a kernel that takes `streams`. n selects the launch parameters."""
    for part in cut_turns(streams, cost):
        call.launch(kernels, grid_of_units(part, n, cost, together), streams=part, **arguments)


def as_seed(seed: Any) -> int:
    """Return 64 bits. Seeds that fit are kept as they are, and others are mixed down by NumPy."""
    if type(seed) is int and 0 <= seed <= WORD:
        return seed
    if seed is None:
        return int.from_bytes(os.urandom(8), "little")
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**64, dtype=np.uint64))
    if isinstance(seed, np.random.RandomState):
        seed = seed._bit_generator  # which `default_rng` finds only from NumPy 2.2 on
    if isinstance(seed, np.random.BitGenerator):
        return as_seed(np.random.default_rng(seed))
    if isinstance(seed, list | tuple) or (isinstance(seed, np.ndarray) and seed.ndim):
        seed = np.random.SeedSequence([as_count(each, "A seed", None) for each in seed])
    if not isinstance(seed, np.random.SeedSequence):
        _refuse_foreign(seed)
        seed = as_count(seed, "A seed", None)
        if seed <= WORD:
            return int(seed)
        seed = np.random.SeedSequence(seed)
    return int(seed.generate_state(1, np.uint64)[0])


def _refuse_foreign(seed: object) -> None:
    library = type(seed).__module__.split(".")[0]
    is_key = getattr(seed, "shape", ()) or str(getattr(seed, "dtype", "")).startswith("key")
    if library == "torch" and type(seed).__name__ == "Generator":
        raise TypeError(
            "A torch.Generator cannot be used here. Draw a seed from it: "
            "rng=int(torch.randint(2**62, (), generator=generator))."
        )
    if library in ("jax", "jaxlib") and is_key:
        raise TypeError(
            "A JAX key cannot be used here. Make a seed of it: "
            "rng=np.asarray(jax.random.key_data(key))."
        )


def hash_of(*parts: object) -> int:
    """Return 128 bits that depend on the parts alone, in every release."""
    text = " ".join(map(str, parts))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest(), "little")


class Engine:
    """A sequence of 32-bit words, and a place in it. A block is four words."""

    kind: ClassVar[str]  # the `generator` of kernels/random/streams.cl.mako,
    indexed: ClassVar[str]  # and of kernels/random/draws.cl.mako
    fields: ClassVar[tuple[str, ...]] = ("seed", "offset", "spawned")  # all of its state
    streams: int  # the width of a grid of units
    rows_apart = False  # whether a row has to come out as it would in any other company,
    first_row = 0  # and the number of the first

    def __init__(self, seed: int = 0, queue: cl.CommandQueue | None = None) -> None:
        self.queue = queue
        self.lock = threading.RLock()
        self.seed = seed
        self.offset = 0
        self.spawned = 0

    @property
    def state(self) -> dict[str, int]:
        with self.lock:
            return {field: getattr(self, field) for field in self.fields}

    def restore(self, state: dict[str, int]) -> None:
        with self.lock:
            self.moved()
            vars(self).update(state)

    def copy(self: _Engine) -> _Engine:
        twin = type(self)(queue=self.queue)
        twin.restore(self.state)
        return twin

    def advance(self: _Engine, words: int) -> _Engine:
        with self.lock:
            self.moved()
            self.offset += words
        return self

    def split_off(self: _Engine, blocks: int) -> _Engine:
        """Take blocks as `draws` does, but make none: return an engine that starts at them."""
        with self.lock:
            if self.indexed == "philox":
                self.offset += -self.offset % 4
            twin = self.copy()
            self.advance(4 * blocks)
        return twin

    def new_key(self) -> int:
        """Derive a Philox key for draws apart from this sequence. It counts as a spawn."""
        with self.lock:
            self.spawned += 1
            return hash_of("key", self.kind, self.seed, self.offset, self.spawned) & WORD

    def retries(self) -> Retries:
        """Derive the key for the rejected draws of the kernel that comes next."""
        both = hash_of("retry", self.kind, self.seed, self.streams, self.offset)
        return Retries(both & WORD, both >> 64)

    def moved(self) -> None:
        """Drop whatever was derived from the seed and the offset."""

    def write_words(self, call: Commands, out: View, n: int) -> None:
        """Take the next n words. The caller holds the lock."""
        raise NotImplementedError

    def draws(self, call: Commands, rows: int, blocks: int) -> Draws:
        """Take so many blocks for each row, for kernels that read them by index."""
        raise NotImplementedError

    def open_units(self, call: Commands, turns: int, blocks: int) -> Streams:
        """Take a grid of units for one kernel. The caller holds the lock until `close_units`."""
        raise NotImplementedError

    def close_units(self, call: Commands, streams: Streams) -> None:
        """Note that the kernel has been enqueued."""

    def reserve_units(self, call: Commands, units: int) -> Streams:
        """Take a grid of units that may each draw up to 2^20 blocks. The caller holds the lock."""
        raise NotImplementedError

    def device_streams(self, call: Call, n: int) -> DeviceArray:
        """Take n streams for a user's kernel. The caller holds the lock."""
        raise NotImplementedError

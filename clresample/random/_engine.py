"""`Engine`: the internal source of random words for schemes, samplers and filters.

Kernels take words in two ways. `Draws` gives blocks of four words by index. `Streams` gives them in
sequence to *units* of work, such as one chain or a few variates. The units form a grid of `width`
columns, and `turns` is the trip count: the number of units in each column.
"""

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
    """The kernel argument for random words from Philox: a key and the first block's counter.

    It is the `Draws` of kernels/random/draws.cl.mako.
    """

    key: int
    low: int
    high: int
    per_row: int


class StoredDraws(NamedTuple):
    """The kernel argument for random words that are already in memory.

    It is the `Draws` of kernels/random/draws.cl.mako.
    """

    words: View
    stored: int  # blocks
    per_row: int


class PhiloxStreams(NamedTuple):
    """The kernel argument for many parallel Philox streams: a key and a first counter.

    It is the `Streams` of kernels/random/streams.cl.mako. There are `width` by `turns` units of
    work, each of which takes `blocks` Philox blocks.
    """

    key: int
    low: int
    high: int
    width: int
    turns: int
    blocks: int


class XorwowStreams(NamedTuple):
    """The kernel argument for parallel XORWOW streams, with a state for each of `width` streams.

    It is the `Streams` of kernels/random/streams.cl.mako.
    """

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


def split_launches(streams: Streams, cost: int) -> list[Streams]:
    """Split a sampler's work into parts that are each short enough for one launch.

    Only XORWOW needs this, since each of its streams runs its units of work serially. The `cost` of
    a unit is in the measure of `Grid.work`.
    """
    if isinstance(streams, PhiloxStreams):
        return [streams]
    most = max(MOST_SERIAL_WORK // cost, 1)
    return [
        streams._replace(first_turn=first, turns=min(first + most, streams.turns))
        for first in range(0, max(streams.turns, 1), most)
    ]


def grid_of_units(streams: Streams, n: int, cost: int, together: int = 1) -> Grid:
    """Return the launch shape of a sampler whose units of work cost `cost` each.

    n selects the launch parameters. `together` is the most units of one XORWOW stream that
    work-items can process in parallel.
    """
    if isinstance(streams, PhiloxStreams):
        units = parallel = streams.width * streams.turns
    else:
        trips = streams.turns - streams.first_turn
        units, parallel = streams.width * trips, streams.width * max(min(trips, together), 1)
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
    """Launch a kernel that takes `streams`, in as many parts as `split_launches` makes.

    n, `cost` and `together` are those of `grid_of_units`.
    """
    for part in split_launches(streams, cost):
        call.launch(kernels, grid_of_units(part, n, cost, together), streams=part, **arguments)


def as_seed(seed: Any) -> int:
    """Convert a seed argument to 64 bits. One that fits is kept, and NumPy mixes down others."""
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
    """Raise a TypeError, with the remedy, for a PyTorch generator or a JAX key."""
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
    """The state behind a `BitGenerator`: a sequence of 32-bit words, and an offset into it.

    A block is four words. To *take* words is to hand them to a kernel and advance past them.
    """

    kind: ClassVar[str]  # the `generator` of kernels/random/streams.cl.mako,
    indexed: ClassVar[str]  # and of kernels/random/draws.cl.mako
    fields: ClassVar[tuple[str, ...]] = ("seed", "offset", "spawned")  # all of its state
    streams: int  # the width of a grid of units
    rows_apart = False  # whether a row's result must not depend on which rows run with it
    first_row = 0  # the index of the first row in the whole batch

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
        """Reserve `blocks` blocks of random words, and return an engine that starts at them.

        The blocks are those that `draws` would take, but none is generated.
        """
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
        """Derive the Philox key from which the next kernel redraws the variates that it rejects."""
        both = hash_of("retry", self.kind, self.seed, self.streams, self.offset)
        return Retries(both & WORD, both >> 64)

    def moved(self) -> None:
        """Invalidate any cached state, since the seed or the offset is changing."""

    def write_words(self, call: Commands, out: View, n: int) -> None:
        """Take the next n words, and write them to `out`. The caller holds the lock."""
        raise NotImplementedError

    def draws(self, call: Commands, rows: int, blocks: int) -> Draws:
        """Reserve `blocks` blocks of four random words for each row, as a kernel argument."""
        raise NotImplementedError

    def open_units(self, call: Commands, turns: int, blocks: int) -> Streams:
        """Reserve random words for one sampling kernel, and return its `Streams` argument.

        Each stream has `turns` units of work, with `blocks` blocks for each unit. The caller holds
        the lock until `close_units`.
        """
        raise NotImplementedError

    def close_units(self, call: Commands, streams: Streams) -> None:
        """Note that the kernel that uses the streams from `open_units` has been enqueued."""

    def reserve_units(self, call: Commands, units: int) -> Streams:
        """Reserve random streams for `units` draws that may each use up to 2^20 blocks of words.

        The caller holds the lock.
        """
        raise NotImplementedError

    def device_streams(self, call: Call, n: int) -> DeviceArray:
        """Take n streams for a user's kernel. The caller holds the lock."""
        raise NotImplementedError

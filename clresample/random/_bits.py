"""What the bit generators have in common: a seed, an offset, and a state made of the two."""

from __future__ import annotations

import hashlib
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
import pyopencl as cl
from pyopencl.array import Array

from .._runtime.arguments import as_count, as_shape
from .._runtime.call import Call, View
from .._runtime.devices import require_queue

STATE_VERSION = 1
UINT32 = np.dtype(np.uint32)
WORD = 2**64 - 1
_Bits = TypeVar("_Bits", bound="BitGenerator")

# Takes the arguments of a kernel from kernels/random/streams.mako, and launches it.
Launch = Callable[[tuple[Any, ...]], None]


def as_seed(seed: Any) -> int:
    """64 bits. Seeds that fit are kept as they are; others are mixed down by NumPy."""
    if seed is None:
        return int.from_bytes(os.urandom(8), "little")
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**64, dtype=np.uint64))
    if isinstance(seed, np.random.RandomState | np.random.BitGenerator):
        return as_seed(np.random.default_rng(seed))
    if isinstance(seed, list | tuple) or (isinstance(seed, np.ndarray) and seed.ndim):
        seed = np.random.SeedSequence([as_count(each, "A seed", None) for each in seed])
    if not isinstance(seed, np.random.SeedSequence):
        seed = as_count(seed, "A seed", None)
        if seed <= WORD:
            return int(seed)
        seed = np.random.SeedSequence(seed)
    return int(seed.generate_state(1, np.uint64)[0])


def _hash(*parts: object) -> int:
    """128 bits that depend on the parts alone, in every release."""
    text = " ".join(map(str, parts))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest(), "little")


class BitGenerator:
    """A sequence of 32-bit words, and a place in it."""

    _source: ClassVar[str]  # the `source` of kernels/random/streams.cl.mako
    _indexed_source: ClassVar[str]  # and of kernels/random/draws.cl.mako
    _fields: ClassVar[tuple[str, ...]] = ("seed", "offset", "spawned")
    _streams: int  # the columns of a grid of units

    def __init__(self, seed: Any, queue: cl.CommandQueue | None) -> None:
        require_queue(queue)
        self._queue = queue
        self._lock = threading.RLock()
        self._seed = as_seed(seed)
        self._offset = 0
        self._spawned = 0

    @property
    def queue(self) -> cl.CommandQueue | None:
        """The queue that was given, if any. Without one, each call finds its own."""
        return self._queue

    @property
    def state(self) -> dict[str, Any]:
        """A dict of plain numbers and strings that restores this generator, on any device."""
        with self._lock:
            numbers = {field: getattr(self, f"_{field}") for field in self._fields}
        return {"version": STATE_VERSION, "bit_generator": self._name(), **numbers}

    @state.setter
    def state(self, state: Mapping[str, Any]) -> None:
        numbers = self._read_state(state)
        with self._lock:
            for field, number in numbers.items():
                setattr(self, f"_{field}", number)
            self._moved()

    def _name(self) -> str:
        return {"philox": "Philox", "xorwow": "XORWOW"}[self._source]

    def _read_state(self, state: Mapping[str, Any]) -> dict[str, int]:
        if not isinstance(state, Mapping):
            raise TypeError(f"A state is the dict from .state, not a {type(state).__name__}")
        missing = [key for key in ("version", "bit_generator") if key not in state]
        if not missing:
            if state["version"] != STATE_VERSION:
                raise ValueError(
                    f"The state has version {state['version']!r}, and this release reads version "
                    f"{STATE_VERSION}. Upgrade clresample."
                )
            if state["bit_generator"] != self._name():
                raise ValueError(
                    f"The state is for {state['bit_generator']}, and this generator is "
                    f"{self._name()}. Set it on a generator of its own kind."
                )
            missing = [field for field in self._fields if field not in state]
        if missing:
            raise ValueError(
                f"The state lacks {', '.join(missing)}. Pass a whole dict from .state."
            )
        return {
            field: as_count(state[field], f"The state's {field}", WORD if field == "seed" else None)
            for field in self._fields
        }

    def __getstate__(self) -> dict[str, Any]:
        return self.state

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        BitGenerator.__init__(self, 0, None)
        self.state = state

    def __copy__(self: _Bits) -> _Bits:
        twin = type(self).__new__(type(self))
        twin.__setstate__(self.state)
        twin._queue = self._queue
        return twin

    def __deepcopy__(self: _Bits, memo: object) -> _Bits:
        return self.__copy__()

    def __repr__(self) -> str:
        state = self.state
        shown = ", ".join(f"{key}={state[key]}" for key in self._fields if key != "spawned")
        return f"<{self._name()} {shown}>"

    def advance(self: _Bits, n: int) -> _Bits:
        """Skip n words, as ``random_raw(n)`` would, and return this generator."""
        n = as_count(n, "n", None)
        with self._lock:
            self._offset += n
            self._moved()
        return self

    def spawn(self: _Bits, n: int) -> list[_Bits]:
        """n independent generators of this kind. Each call gives new ones."""
        n = as_count(n, "n", 2**24)
        with self._lock:
            first, self._spawned = self._spawned, self._spawned + n
            children = [self.__copy__() for _ in range(n)]
        for number, child in enumerate(children, first):
            child._seed = _hash("spawn", child._seed, number) & WORD
            child._offset = child._spawned = 0
        return children

    def random_raw(self, size: int | Sequence[int] | None = None, *, out: Any = None) -> Any:
        """The next words, as a uint32 device array. Successive calls continue one sequence.

        >>> hex(clr.random.Philox(0).random_raw(4).get()[0])
        '0x6627e8d5'
        """
        shape = as_shape(getattr(out, "shape", ()) if size is None else size)
        with Call(out, generator_queue=self._queue, on_device=True) as call:
            result, view = call.result(shape, UINT32, out)
            if result.size:
                with self._lock:
                    self._write_raw(call, view, int(result.size))
        return result

    def device_streams(self, n: int, *, queue: cl.CommandQueue | None = None) -> Array:
        """The states of n streams for a kernel that uses `kernel_source`.

        Each is good for 2^40 words that no other stream, and no later call, will use.
        """
        n = as_count(n, "n", 2**28)
        with Call(queue=queue, generator_queue=self._queue, on_device=True) as call, self._lock:
            states: Array = self._hand_out(call, n)
        return states

    def _split_off(self: _Bits, blocks: int) -> _Bits:
        """Take blocks as `_draws` does, but make none: return a generator that starts at them."""
        with self._lock:
            if self._indexed_source == "philox":
                self._offset += -self._offset % 4
            twin = self.__copy__()
            self.advance(4 * blocks)
        return twin

    def _new_key(self) -> int:
        """A Philox key for draws indexed apart from this sequence. It counts as a spawn."""
        with self._lock:
            self._spawned += 1
            return _hash("key", self._source, self._seed, self._offset, self._spawned) & WORD

    def _retry_keys(self) -> tuple[int, int]:
        """A Philox key and nonce for the rejects of the sampler that draws next."""
        both = _hash("retry", self._source, self._seed, self._streams, self._offset)
        return both & WORD, both >> 64

    def _moved(self) -> None:
        """Drop whatever was derived from the seed and the offset."""

    def _write_raw(self, call: Call, out: View, n: int) -> None:
        raise NotImplementedError

    def _hand_out(self, call: Call, n: int) -> Any:
        raise NotImplementedError

    def _draws(self, call: Call, blocks: int) -> tuple[Any, ...]:
        """Take blocks of four words, as the arguments of kernels/random/draws.cl.mako."""
        raise NotImplementedError

    def _open_units(self, call: Call, units: int) -> tuple[Any, ...]:
        """Take a grid of units that may each draw up to 2^20 blocks, as a kernel's arguments."""
        raise NotImplementedError

    def _run_units(self, call: Call, turns: int, blocks: int, launch: Launch) -> None:
        """Take a grid of units, of `blocks` each, for the kernel that `launch` enqueues."""
        raise NotImplementedError

"""`BitGenerator`, the public base class: its state, and its raw words."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeAlias, TypeVar, cast

import numpy as np
import pyopencl as cl

from .._runtime.arguments import DeviceOut, Size, as_count, as_shape
from .._runtime.arrays import UINT32, DeviceArray
from .._runtime.call import Call
from ._engine import WORD, Engine, hash_of

STATE_VERSION = 1
Entropy: TypeAlias = """(
    int | np.integer[Any] | Sequence[int] | np.ndarray[Any, Any] | np.random.SeedSequence
    | np.random.Generator | np.random.BitGenerator | np.random.RandomState | None
)"""
_Bits = TypeVar("_Bits", bound="BitGenerator")


class BitGenerator:
    """A sequence of 32-bit words, and a place in it. It is the base of `Philox` and `XORWOW`."""

    __module__ = "clresample.random"
    _name: ClassVar[str]
    _new_engine: ClassVar[type[Engine]]
    _engine: Engine

    @property
    def queue(self) -> cl.CommandQueue | None:
        """The queue that was given, if any. Without one, each call finds its own."""
        return self._engine.queue

    @property
    def state(self) -> dict[str, Any]:
        """A dict of plain numbers and strings. Setting it restores the generator, on any device."""
        return {"version": STATE_VERSION, "bit_generator": self._name, **self._engine.state}

    @state.setter
    def state(self, state: Mapping[str, Any]) -> None:
        self._engine.restore(self._read_state(state))

    def _read_state(self, state: Mapping[str, Any]) -> dict[str, int]:
        """Validate a dict from `state`, and return the engine's fields from it."""
        if not isinstance(state, Mapping):
            raise TypeError(f"A state is the dict from .state, not a {type(state).__name__}")
        missing = [key for key in ("version", "bit_generator") if key not in state]
        if not missing:
            if state["version"] != STATE_VERSION:
                raise ValueError(
                    f"The state has version {state['version']!r}, and this release reads version "
                    f"{STATE_VERSION}. Upgrade clresample."
                )
            if state["bit_generator"] != self._name:
                raise ValueError(
                    f"The state is for {state['bit_generator']}, and this generator is "
                    f"{self._name}. Set it on a generator of its own kind."
                )
            missing = [field for field in self._engine.fields if field not in state]
        if missing:
            raise ValueError(
                f"The state lacks {', '.join(missing)}. Pass a whole dict from .state."
            )
        return {
            field: as_count(state[field], f"The state's {field}", WORD if field == "seed" else None)
            for field in self._engine.fields
        }

    def __getstate__(self) -> dict[str, Any]:
        return self.state

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self._engine = self._new_engine()
        self.state = state

    def __copy__(self: _Bits) -> _Bits:
        twin = type(self).__new__(type(self))
        twin._engine = self._engine.copy()
        return twin

    def __deepcopy__(self: _Bits, memo: object) -> _Bits:
        return self.__copy__()

    def __repr__(self) -> str:
        shown = [f"{key}={value}" for key, value in self._engine.state.items() if key != "spawned"]
        return f"<{self._name} {', '.join(shown)}>"

    def advance(self: _Bits, n: int) -> _Bits:
        """Skip words, as `random_raw` would.

        Args:
            n: How many.

        Returns:
            This generator.
        """
        self._engine.advance(as_count(n, "n", None))
        return self

    def spawn(self: _Bits, n: int) -> list[_Bits]:
        """Derive independent generators of this kind. Each call gives new ones.

        Args:
            n: How many, up to 2^24.

        Returns:
            A list of them.
        """
        n, engine = as_count(n, "n", 2**24), self._engine
        with engine.lock:
            first, engine.spawned = engine.spawned, engine.spawned + n
            children = [self.__copy__() for _ in range(n)]
        for number, child in enumerate(children, first):
            seed = hash_of("spawn", child._engine.seed, number) & WORD
            child._engine.restore({"seed": seed, "offset": 0, "spawned": 0})
        return children

    def random_raw(self, size: Size = None, *, out: DeviceOut | None = None) -> DeviceOut:
        """Draw the next words. Successive calls of any size continue one sequence.

        Args:
            size: The number of words, or their shape.
            out: A uint32 array to fill and return.

        Returns:
            A uint32 device array.

        >>> hex(clr.random.Philox(0).random_raw(4).get()[0])
        '0x6627e8d5'
        """
        shape, engine = as_shape(getattr(out, "shape", ()) if size is None else size), self._engine
        with Call(out, generator_queue=engine.queue, on_device=True) as call:
            result, view = call.result(shape, UINT32, out)
            if all(shape):
                with engine.lock:
                    engine.write_words(call, view, math.prod(shape))
        return cast(DeviceOut, result)

    def device_streams(self, n: int, *, queue: cl.CommandQueue | None = None) -> DeviceArray:
        """Reserve streams for a kernel of your own that uses `kernel_source`.

        Args:
            n: How many, up to 2^28. Each has 2^40 words that no other stream or call will use.
            queue: The queue to use if the generator has none.

        Returns:
            Their states, for ``clr_load``.
        """
        n, engine = as_count(n, "n", 2**28), self._engine
        with Call(queue=queue, generator_queue=engine.queue) as call, engine.lock:
            return engine.device_streams(call, n)

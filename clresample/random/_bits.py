"""What bit generators have in common."""

from __future__ import annotations

from typing import Any, ClassVar

import pyopencl as cl

from .._runtime.call import Call


class BitGenerator:
    _source: ClassVar[str]
    _queue: cl.CommandQueue | None

    def _draws(self, call: Call, blocks: int) -> tuple[Any, ...]:
        raise NotImplementedError


class Philox(BitGenerator):
    _source = "philox"

    def __init__(self, seed, queue=None):
        self._queue = queue
        self._key = seed
        self._at = 0

    def _draws(self, call, blocks):
        at = self._at
        self._at += blocks
        return self._key, at, 0, None, 0

"""Staging buffers, which carry a launch's small inputs and outputs in one transfer each way."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import BYTE, DType, Shape, View
from .commands import Commands
from .pool import ALIGNMENT, visible_buffer

_MOST_VISIBLE_BYTES = 2**18  # beyond which a transfer's command costs little beside its bytes


class Landing:
    """Host memory for one transfer after another. Fresh pages would take longer than the copy."""

    def __init__(self) -> None:
        self._memory = np.empty(0, BYTE)

    def take(self, nbytes: int) -> NDArray[np.uint8]:
        if len(self._memory) < nbytes:
            self._memory = np.empty(nbytes, BYTE)
        return self._memory[:nbytes]


class Staging:
    """Named arrays in one device buffer, with a copy of each on the host.

    The arrays up to `sent_to` go to the device, and those from the first name in `received` to the
    second come back. If kernels can work in the host's memory, nothing has to be transferred.
    """

    def __init__(
        self,
        call: Commands,
        arrays: Mapping[str, tuple[Shape, DType]],
        sent_to: str,
        received: tuple[str, str],
    ) -> None:
        spans, end = {}, 0
        for name, (shape, dtype) in arrays.items():
            spans[name] = slice(end, end + math.prod(shape) * dtype.itemsize)
            end = -(-spans[name].stop // ALIGNMENT) * ALIGNMENT
        runtime = call.runtime
        self._is_visible = runtime.shares_memory and runtime.coherent and end <= _MOST_VISIBLE_BYTES
        if self._is_visible:
            buffer, memory = visible_buffer(runtime.context, end)
            whole = View(buffer, 0, BYTE)
        else:
            whole, memory = call.empty(end, BYTE), np.empty(end, BYTE)
        self.nbytes = end
        self._sent = whole, memory[: spans[sent_to].stop]
        self._spans, self._incoming = (
            spans,
            range(spans[received[0]].start, spans[received[1]].stop),
        )
        self.bytes = {name: memory[span].data for name, span in spans.items()}
        self._arrays = arrays
        self.host = {name: np.ndarray(*arrays[name], x) for name, x in self.bytes.items()}
        self.device = {k: View(whole.buffer, x.start, arrays[k][1]) for k, x in spans.items()}

    def send(self, call: Commands) -> None:
        """Enqueue the transfer of the inputs, which must not change until the next wait."""
        if not self._is_visible:
            call.write(*self._sent)

    def receive(self, call: Commands, landing: Landing | None = None) -> None:
        """Enqueue the transfer of the outputs, which `output` gives after the next wait.

        They go into new memory, or into `landing` and last until its next use.
        """
        if not self._is_visible:
            nbytes = len(self._incoming)
            self._received = landing.take(nbytes) if landing else np.empty(nbytes, BYTE)
            call.download(self._received, self._sent[0].skip(self._incoming.start))

    def output(self, name: str) -> NDArray[Any]:
        """Return an array that has been received. Only a later use of a `Landing` changes it."""
        if self._is_visible:  # NumPy is slower to copy records than Python is to copy bytes
            return np.ndarray(*self._arrays[name], bytearray(self.bytes[name]))
        offset = self._spans[name].start - self._incoming.start
        return np.ndarray(*self._arrays[name], self._received, offset)

"""Launches the pipelines of kernels/primitives/stages.mako over the rows of an array."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyopencl as cl

from .._runtime.call import Call, View
from .._runtime.programs import Program

EXACT_SCAN = ("find_tops", "sum_tiles", "carry_row")
FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
INT32, INT64 = np.dtype(np.int32), np.dtype(np.int64)


class Rows:
    """`count` contiguous rows of `n` values on the device, of a kind that top.cl.mako knows."""

    def __init__(
        self, call: Call, view: View, count: int, n: int, dtype: np.dtype[Any], kind: str
    ) -> None:
        self.call = call
        self.view = view
        self.count = count
        self.n = n
        self.dtype = dtype
        self.kind = kind
        self.real = "double" if dtype.itemsize == 8 else "float"
        self.gate: Any = None  # a buffer that is 0 for the rows to leave alone
        self.parts = 1
        self.arguments: tuple[Any, ...] = ()  # those that the last pipeline began with

    def options(self, arithmetic: bool = False) -> dict[str, Any]:
        """`arithmetic` says that the kernels compute with the values, and not just their bits."""
        fp64 = self.real == "double" and (arithmetic or self.kind == "log" or self.call.fp64)
        return {"real": self.real, "kind": self.kind, "uses_fp64": fp64}

    def program(self, template: str, arithmetic: bool = False, **options: Any) -> Program:
        return self.call.program(template, self.n, **{**self.options(arithmetic), **options})

    def plan(self, program: Program, outputs: int = 0) -> None:
        """Share out the rows, each with this many outputs, and take the scan's working memory."""
        call, count = self.call, self.count
        self.parts = program.parts(count, self.n + outputs)
        # In units of 16 bytes: the verdicts, and then each row's tops and sums.
        verdicts = -(-count // 4)
        work = call.scratch(16 * (verdicts + count * (self.parts + program.tiles(self.n) + 2)))
        self.arguments = (*self.view, self.n, self.gate, verdicts, work)

    def run(self, program: Program, stages: tuple[str, ...], *arguments: Any) -> None:
        self.call.run(program, stages, self.count, self.parts, *self.arguments, *arguments)

    def judge(self, explain: Callable[[int], Exception]) -> None:
        """Raise the explanation of the first row that the kernels refused, when the call ends."""
        self.call.judge(self.arguments[-1], self.count, explain)

    # For a single row that is a shard of a longer one. Its tops follow 16 bytes of verdicts.

    def read_top(self) -> int:
        """The key of the largest value, after `find_tops`. It waits."""
        return int(self.call.fetch_now(self.arguments[-1], self.parts, np.uint64, 16).max())

    def impose_top(self, key: int) -> None:
        """Make the later stages take this for what `find_tops` found."""
        fill = self.arguments[-1], np.uint64(key), 16, 8 * self.parts
        self.call.enqueue(cl.enqueue_fill_buffer, *fill)

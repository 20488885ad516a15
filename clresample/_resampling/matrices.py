"""Takes in the matrices of `Augmented`, as compressed rows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyopencl.array import Array

from .._runtime.arguments import as_count, as_numbers
from .._runtime.call import Call

_TOLERANCE = 1e-6  # on sums: entries that were rounded to float32 pass


class Matrix:
    def __init__(self, given: Any, name: str) -> None:
        sparse = hasattr(given, "tocsr")
        if not sparse:
            given = as_numbers(given.get() if isinstance(given, Array) else given, name)
        if len(given.shape) != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
            raise ValueError(f"{name} has shape {given.shape}. Pass a sequence of N by N matrices.")
        self.n = int(given.shape[0])
        if sparse:
            given = given.tocsr(copy=True)
            given.sum_duplicates()
            given = given.tocoo()
            rows, columns, entries = given.row, given.col, as_numbers(given.data, name)
        else:
            rows, columns = given.nonzero()
            entries = given[rows, columns]
        as_count(len(entries), f"The number of entries of {name}")
        values = np.asarray(entries, np.float64)
        self._check(rows, columns, values, name)
        kept = values >= np.finfo(np.float64).tiny
        self.starts = np.searchsorted(rows[kept], np.arange(self.n + 1)).astype(np.uint32)
        self.columns, self.entries = columns[kept].astype(np.uint32), values[kept]
        self._uploaded: tuple[Any, tuple[Any, ...]] | None = None

    def _check(self, rows: Any, columns: Any, entries: Any, name: str) -> None:
        bad = ~((entries >= 0) & (entries < np.inf))
        if bad.any():
            k = bad.argmax()
            raise ValueError(
                f"{name} has {entries[k]} in row {rows[k]}, column {columns[k]}. A doubly "
                "stochastic matrix has no negative or non-finite entry."
            )
        for axis, indices in ("Row", rows), ("Column", columns):
            sums = np.bincount(indices, entries, self.n)
            k = (abs(sums - 1) > _TOLERANCE).argmax()
            if abs(sums[k] - 1) > _TOLERANCE:
                raise ValueError(
                    f"{axis} {k} of {name} sums to {sums[k]}. It must be doubly stochastic: make "
                    "every row and column sum to 1."
                )

    def on_device(self, call: Call) -> tuple[Any, ...]:
        """The three buffers. Those of the latest context are kept."""
        uploaded = self._uploaded
        if uploaded is None or uploaded[0] != call.runtime.context:
            call.runtime.require_room(self.entries.nbytes, "a matrix")
            buffers = tuple(map(call.upload, (self.starts, self.columns, self.entries)))
            uploaded = self._uploaded = call.runtime.context, buffers
        return uploaded[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_uploaded": None}


def as_matrices(matrices: Any) -> tuple[tuple[Any, ...], tuple[Matrix, ...]]:
    """The matrices as they were given, and checked."""
    if hasattr(matrices, "tocsr") or not isinstance(matrices, Iterable):
        raise TypeError("matrices must be a sequence of matrices. For one stage, pass [matrix].")
    given = tuple(matrices)
    stages = tuple(Matrix(each, f"matrix {k}") for k, each in enumerate(given))
    sizes = sorted({each.n for each in stages})
    if len(sizes) != 1:
        raise ValueError(
            f"matrices must be one or more of the same size, but has the sizes {sizes}"
        )
    return given, stages

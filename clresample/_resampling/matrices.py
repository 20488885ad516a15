"""Validates the matrices of `Augmented`, and converts them to compressed sparse rows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pyopencl as cl
from numpy.typing import NDArray
from pyopencl.array import Array

from .._runtime.arguments import ArrayInput, as_count, as_numbers
from .._runtime.arrays import View, download
from .._runtime.commands import Commands

_TOLERANCE = 1e-6  # on sums: entries that were rounded to float32 pass


class SparseMatrix(Protocol):
    """A SciPy sparse matrix or array, for annotations that do not import SciPy."""

    def tocsr(self, copy: bool = ...) -> object: ...


MatrixInput: TypeAlias = ArrayInput | SparseMatrix


class CompressedRows(NamedTuple):
    """A sparse matrix as a kernel argument: `Matrix` in kernels/adaptive/augmented.cl.mako."""

    starts: View
    columns: View
    entries: View


class Matrix:
    """A validated doubly stochastic matrix, in compressed sparse rows.

    Pickles of `Augmented` hold this class's path and attributes.
    """

    def __init__(self, given: Any, name: str) -> None:
        sparse = hasattr(given, "tocsr")
        if not sparse:
            given = as_numbers(download(given) if isinstance(given, Array) else given, name)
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
        self._uploaded: tuple[cl.Context, CompressedRows] | None = None

    def _check(
        self, rows: NDArray[Any], columns: NDArray[Any], entries: NDArray[Any], name: str
    ) -> None:
        """Raise a ValueError unless these entries make a doubly stochastic matrix."""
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

    def on_device(self, call: Commands) -> CompressedRows:
        """Upload the matrix, unless it is still in this context from the last time."""
        uploaded = self._uploaded
        if uploaded is None or uploaded[0] != call.runtime.context:
            arrays = self.starts, self.columns, self.entries
            buffers = CompressedRows(*(call.upload(each, "a matrix") for each in arrays))
            uploaded = self._uploaded = call.runtime.context, buffers
        return uploaded[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_uploaded": None}


def as_matrices(matrices: object) -> tuple[tuple[MatrixInput, ...], tuple[Matrix, ...]]:
    """Validate a sequence of matrices. Return them as given, and as `Matrix` objects."""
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

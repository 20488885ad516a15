"""Copies columns of resampled particles on the device."""

from __future__ import annotations

from typing import NamedTuple

from ..._runtime.arrays import NULL, View
from ..._runtime.commands import Commands
from ..._runtime.declarations import C_NAMES
from ..._runtime.plans import Grid, pipeline
from .._models.propagator import Parents, Particles


class ColumnBlocks(NamedTuple):
    """The number of a filter's blocks, and the block of each column. Kernels take these names."""

    blocks: int = 1
    block_of_column: View = NULL


_NO_BLOCKS = ColumnBlocks()


def take_columns(
    call: Commands,
    parents: Parents,
    columns: range,
    shape: tuple[int, int],
    to: Particles,
    first: int = 0,
    blocks: ColumnBlocks = _NO_BLOCKS,
) -> None:
    """Enqueue a copy of some columns of each particle's ancestor, into `to` from column `first`.

    `shape` is the number of filters, and of the particles in each.
    """
    filters, n = shape
    if columns:
        call.launch(
            pipeline("filtering/take_columns", real=C_NAMES[to.values.dtype], kind="linear"),
            Grid(filters * len(columns), n, work=3 * n),
            parents=parents,
            from_columns=parents.particles.columns,
            first=columns.start,
            count=len(columns),
            n=n,
            to=to.values.skip(first * to.pitch),
            to_columns=to.columns,
            **blocks._asdict(),
        )

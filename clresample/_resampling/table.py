"""The guide table of kernels/resampling/table.cl.mako, for independent draws."""

from __future__ import annotations

from typing import NamedTuple

from .._primitives.rows import Rows
from .._runtime.arrays import INT64, UINT32, View
from .._runtime.commands import Commands


class Table(NamedTuple):
    """A guide table for independent draws: cumulative weights, and an index into them."""

    n: int
    guide_bits: int  # the guide brackets 2^guide_bits equal intervals
    positions: View
    guide: View

    @classmethod
    def allocate(cls, call: Commands, rows: Rows, lasting: bool = False) -> Table:
        """Allocate an unfilled table. A `lasting` one may outlive the call and change queues."""
        bits, empty = rows.n.bit_length() - 1, call.lasting if lasting else call.empty
        positions = empty(rows.n_rows * rows.n, INT64, "the table")
        return cls(rows.n, bits, positions, empty(rows.n_rows * (2**bits + 1), UINT32, "the table"))


def blocks_for_draws(size: int) -> int:
    """Return how many blocks of four random words `size` draws need, at two words each."""
    return -(-size // 2)

"""Ranks that take turns in one process, so that the distributed kernels are checked without MPI."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..distributed._group import Group, starts


class _Rank(Group):
    def __init__(
        self, rank: int, posts: list[Any], meeting: threading.Barrier, turn: threading.Lock
    ) -> None:
        self.rank, self.size = rank, len(posts)
        self._posts, self._meeting, self._turn = posts, meeting, turn

    def exchange_values(self, value: Any) -> list[Any]:
        self._posts[self.rank] = value
        self._turn.release()
        try:
            self._meeting.wait()
            values = list(self._posts)
            self._meeting.wait()
        finally:
            self._turn.acquire()
        return values

    def allreduce(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray(np.sum(self.exchange_values(values), axis=0))

    def exchange_rows(
        self, rows: NDArray[Any], counts: NDArray[Any], received: NDArray[Any], coming: NDArray[Any]
    ) -> None:
        everyone = self.exchange_values(np.split(rows, starts(counts)[1:-1]))
        received[:] = np.concatenate([pieces[self.rank] for pieces in everyone])


def on_ranks(size: int, work: Callable[[Any], Any]) -> list[Any]:
    """Return what a function of a communicator returns on each rank."""
    posts, meeting, turn = [None] * size, threading.Barrier(size), threading.Lock()

    def run(rank: int) -> Any:
        with turn:
            return work(_Rank(rank, posts, meeting, turn))

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(run, range(size)))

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
    """A simulated MPI rank, which is a thread.

    Only the rank that holds the lock `running` runs. It lets go while it waits at the barrier.
    """

    def __init__(
        self, rank: int, mailboxes: list[Any], barrier: threading.Barrier, running: threading.Lock
    ) -> None:
        self.rank, self.size = rank, len(mailboxes)
        self._mailboxes, self._barrier, self._running = mailboxes, barrier, running

    def exchange_values(self, value: Any) -> list[Any]:
        self._mailboxes[self.rank] = value
        self._running.release()
        try:
            self._barrier.wait()
            values = list(self._mailboxes)
            self._barrier.wait()
        finally:
            self._running.acquire()
        return values

    def allreduce(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray(np.sum(self.exchange_values(values), axis=0))

    def exchange_rows(
        self, rows: NDArray[Any], counts: NDArray[Any], received: NDArray[Any], coming: NDArray[Any]
    ) -> None:
        everyone = self.exchange_values(np.split(rows, starts(counts)[1:-1]))
        received[:] = np.concatenate([pieces[self.rank] for pieces in everyone])


def on_ranks(size: int, work: Callable[[Any], Any]) -> list[Any]:
    """Call `work(communicator)` on `size` simulated ranks, and return the result of each."""
    mailboxes, barrier, running = [None] * size, threading.Barrier(size), threading.Lock()

    def run(rank: int) -> Any:
        with running:
            return work(_Rank(rank, mailboxes, barrier, running))

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(run, range(size)))

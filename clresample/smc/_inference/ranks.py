"""MPI ranks that all hold the same draws, share their filters, and fail together."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

import numpy as np

from .._filtering.runs import BatchRunner, Estimates
from .constraints import Array, ParameterSpace
from .target import Target

T = TypeVar("T")


class Communicator(Protocol):
    """What is used of mpi4py's."""

    def Get_rank(self) -> int: ...
    def Get_size(self) -> int: ...
    def allgather(self, value: Any, /) -> list[Any]: ...


class Ranks:
    """Every message has room for an error, so a rank can send one whatever the others await."""

    def __init__(self, comm: Communicator | None) -> None:
        self.rank, self.size = (0, 1) if comm is None else (comm.Get_rank(), comm.Get_size())
        self._comm, self._failed = comm, False

    def exchange(self, value: T) -> list[T]:
        if self._comm is None:
            return [value]
        failures, values = zip(*self._comm.allgather((None, value)), strict=True)
        for failure in failures:
            if failure is not None:
                self._failed = True
                raise failure
        return list(values)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Have every rank raise what any raises, so that none waits for ever."""
        try:
            yield
        except BaseException as error:
            if self._comm is not None and not self._failed:
                self._comm.allgather((_sendable(error), None))
            raise
        self.exchange(None)


def _sendable(error: BaseException) -> BaseException:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank raised {error!r}")
    return error


class SharedTarget(Target):
    def __init__(
        self,
        runs: BatchRunner,
        space: ParameterSpace,
        log_prior: Callable[[dict[str, Array]], Array],
        ranks: Ranks,
    ) -> None:
        super().__init__(runs, space, log_prior)
        self._ranks = ranks

    def estimate(self, named: dict[str, Array], key: int, first: int = 0) -> Estimates:
        size, ranks, own = len(next(iter(named.values()))), self._ranks, None
        begin, end = size * ranks.rank // ranks.size, size * (ranks.rank + 1) // ranks.size
        if begin < end:
            own = super().estimate({k: x[begin:end] for k, x in named.items()}, key, begin)[:2]
        totals, times = zip(*filter(None, ranks.exchange(own)), strict=True)
        return Estimates(np.concatenate(totals), np.concatenate(times), None)

"""MPI ranks that all hold the same draws, share their filters, and fail together."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Collection, Iterator
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._filtering.runs import BatchRunner, Estimates
from .constraints import Array, ParameterSpace
from .estimable import LogPrior
from .target import Target

T = TypeVar("T")


class Communicator(Protocol):
    """The methods of an mpi4py communicator that the inference methods use."""

    def Get_rank(self) -> int: ...
    def Get_size(self) -> int: ...
    def allgather(self, value: Any, /) -> list[Any]: ...


class Ranks:
    """Wraps an MPI communicator, so that an error on one rank is raised on all of them.

    With no communicator there is one rank. Every message has room for an error, so a rank can send
    one whatever the others await.
    """

    def __init__(self, comm: Communicator | None) -> None:
        if comm is not None and not hasattr(comm, "allgather"):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self.rank, self.size = (0, 1) if comm is None else (comm.Get_rank(), comm.Get_size())
        self._comm, self._failed = comm, False

    def exchange(self, value: T) -> list[T]:
        """Gather a value from every rank, or raise the error that a rank sent instead."""
        if self._comm is None:
            return [value]
        failures, values = zip(*self._comm.allgather((None, value)), strict=True)
        for failure in failures:
            if failure is not None:
                self._failed = True
                raise failure
        return list(values)

    def share(self, size: int) -> slice:
        """Return this rank's part of a batch of `size` filters, which may be empty."""
        return slice(size * self.rank // self.size, size * (self.rank + 1) // self.size)

    def agree(self, runner: BatchRunner, own: T, varied: Collection[str], *settings: object) -> T:
        """Return rank 0's value of `own`, and check that all ranks have the same problem.

        That is the data, the number of particles, the parameters that are not `varied`, and some
        further `settings`.
        """
        if self.size == 1:
            return own
        shared = runner.fingerprint(varied), runner.settings.n, runner.settings.dtype.name, settings
        everyone = self.exchange((own, shared))
        if any(each[1] != shared for each in everyone):
            raise ValueError(
                "The ranks differ in their data, their fixed parameters, their filters or the size "
                "of the job."
            )
        return everyone[0][0]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Enclose a collective operation, so that every MPI rank raises if any does."""
        try:
            yield
        except BaseException as error:
            if self._comm is not None and not self._failed:
                self._comm.allgather((_sendable(error), None))
            raise
        self.exchange(None)


def _sendable(error: BaseException) -> BaseException:
    """Return the error if it survives pickling, and otherwise a RuntimeError that describes it."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank raised {error!r}")
    return error


class SharedTarget(Target):
    """A posterior density whose batch of filters is split over MPI ranks, and gathered on all."""

    def __init__(
        self, runner: BatchRunner, space: ParameterSpace, log_prior: LogPrior, ranks: Ranks
    ) -> None:
        super().__init__(runner, space, log_prior)
        self._ranks = ranks

    def estimate(
        self, named: dict[str, Array], key: int, rows: NDArray[np.intp], first: int = 0
    ) -> Estimates:
        size, ranks, local = len(next(iter(named.values()))), self._ranks, None
        begin, end, _ = ranks.share(size).indices(size)
        if begin < end:
            own = {name: x[begin:end] for name, x in named.items()}
            local = super().estimate(own, key, rows, begin)
        return Estimates.joined([each for each in ranks.exchange(local) if each])

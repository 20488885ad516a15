"""Collective communication between the ranks of a communicator, which passes errors on.

Every exchange begins with `allgather`, and every operation ends with one. A rank that fails sends
its error in the place of its next value. So all ranks raise it, and none is left waiting.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._runtime.errors import DeviceError
from ..random._engine import Engine, as_seed
from ..random._generator import Seed, engine_for

_Value = TypeVar("_Value")
_KINDS = (DeviceError, IndexError, MemoryError, TypeError, ValueError, RuntimeError)
_LOCATION = "t", "member"
MOST_IN_A_SHARD = 2**30 - 1  # with what it receives, a rank then has under 2^31 particles
MOST_IN_ALL = 2**40


class Communicator(Protocol):
    """An mpi4py intracommunicator, such as ``MPI.COMM_WORLD``."""

    def Get_rank(self) -> int: ...
    def Get_size(self) -> int: ...


class _Failure(NamedTuple):
    """An error, as a rank sends it in place of a value."""

    kind: type[Exception]
    message: str
    location: tuple[tuple[str, object], ...] = ()  # the attributes `t` and `member`, if it has them


class Group:
    """Wraps a communicator, so that an error on one rank is raised on all.

    Only `exchange_values`, `allreduce` and `exchange_rows` call MPI.
    """

    _shared_error: Exception | None = None  # the error that every rank is raising

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Enclose a collective operation, so that every rank raises if any rank does."""
        try:
            yield
        except Exception as error:
            if error is not self._shared_error:
                kind = next((kind for kind in _KINDS if isinstance(error, kind)), RuntimeError)
                location = tuple((k, getattr(error, k)) for k in _LOCATION if hasattr(error, k))
                self.allgather(_Failure(kind, str(error) or repr(error), location))
            raise
        except BaseException as leaving:  # this rank exits in its own way, and the others raise
            self.exchange_values(_Failure(RuntimeError, f"The rank is leaving, by {leaving!r}"))
            raise
        finally:
            self._shared_error = None
        self.allgather(None)

    def refuse(self, error: Exception) -> NoReturn:
        """Raise an error that all ranks have found from the same data, without sending it."""
        self._shared_error = error
        raise error

    def allgather(self, value: _Value) -> list[_Value]:
        """Gather a small value from every rank, or raise the error that a rank sent instead."""
        values: list[_Value] = self.exchange_values(value)
        for rank, each in enumerate(values):
            if isinstance(each, _Failure):
                error = each.kind(f"On rank {rank}: {each.message}")
                vars(error).update(each.location)
                self.refuse(error)
        return values

    def require_same(self, settings: Sequence[dict[str, Any]]) -> None:
        """Refuse unless the settings, given by name for each rank, are all equal."""
        for rank, each in enumerate(settings):
            for name, first in settings[0].items():
                if each.get(name) != first:
                    message = f"The {name} on rank {rank} is {each.get(name)}, and on rank 0 it is"
                    self.refuse(ValueError(f"{message} {first}. Pass the same on every rank."))

    def generator(self, rng: Seed, **settings: Any) -> Engine:
        """Return the generator for `rng`, after checking that all ranks' settings agree."""
        engine = None if rng is None else engine_for(rng)
        seed = None if engine is None else describe(engine)
        gathered = self.allgather(({"seed (rng)": seed, **settings}, as_seed(None)))
        self.require_same([each for each, _ in gathered])
        return engine or engine_for(gathered[0][1])

    def exchange(
        self, rows: NDArray[Any], counts: NDArray[Any]
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Send consecutive rows to the ranks, `counts[r]` of them to rank r.

        Return the rows received, and how many came from each rank.
        """
        rows = np.ascontiguousarray(rows)
        plans = self.allgather({int(rank): int(counts[rank]) for rank in np.flatnonzero(counts)})
        incoming = np.array([plan.get(self.rank, 0) for plan in plans], np.int64)
        received = np.empty((int(incoming.sum()), *rows.shape[1:]), rows.dtype)
        width = _row_bytes(rows)
        if any(plans) and width:
            if max(len(rows), len(received), width) >= 2**31:
                raise ValueError("A message has 2^31 rows, or a row 2^31 bytes. Use more ranks.")
            self.allgather(None)  # every rank has found room
            self.exchange_rows(rows, counts, received, incoming)
        return received, incoming

    def exchange_values(self, value: Any) -> list[Any]:
        """Gather a value from every rank, with no check for errors."""
        return list(self._comm.allgather(value))

    def allreduce(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Sum over the ranks. Call it straight after `allgather`, with nothing that may fail."""
        total = np.empty_like(values)
        self._comm.Allreduce(values, total)
        return total

    def exchange_rows(
        self,
        rows: NDArray[Any],
        counts: NDArray[Any],
        received: NDArray[Any],
        incoming: NDArray[Any],
    ) -> None:
        """Fill `received` by MPI's Alltoallv, given the numbers of rows to and from each rank."""
        from mpi4py import MPI

        row = MPI.BYTE.Create_contiguous(_row_bytes(rows)).Commit()  # so that counts fit an int
        try:
            messages = [
                (each.reshape(-1).view(np.uint8), (lengths.tolist(), starts(lengths)[:-1]), row)
                for each, lengths in ((rows, counts), (received, incoming))
            ]
            self._comm.Alltoallv(*messages)
        finally:
            row.Free()


def as_group(comm: Any) -> Group:
    """Check a user's communicator, and wrap it."""
    if isinstance(comm, Group):
        return comm
    if not hasattr(comm, "Alltoallv") or not comm or comm.Is_inter():
        raise TypeError(
            f"comm must be an mpi4py intracommunicator, such as MPI.COMM_WORLD, not {comm!r}. "
            "This package's `mpi` extra installs mpi4py."
        )
    return Group(comm)


def describe(engine: Engine) -> str:
    """Return a generator's state as text, for the ranks to compare and for errors to show."""
    shown = [f"{name}={value}" for name, value in engine.state.items() if name != "spawned"]
    return f"<{engine.kind} {', '.join(shown)}>"


def _row_bytes(rows: NDArray[Any]) -> int:
    return int(rows.dtype.itemsize * np.prod(rows.shape[1:]))


def starts(lengths: Iterable[int]) -> list[int]:
    """Return where each of consecutive pieces begins, and where the last one ends."""
    return list(itertools.accumulate(map(int, lengths), initial=0))

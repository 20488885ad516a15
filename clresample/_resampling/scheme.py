"""What a scheme is, and what it is given to work with."""

from __future__ import annotations

from typing import Any, ClassVar

from .._primitives.weights import Weights
from .._runtime.call import View
from .._runtime.programs import Program
from ..random._bits import BitGenerator


class Job:
    """The drawing of `size` ancestors for each row of weights, into `out`."""

    def __init__(self, weights: Weights, size: int, bits: BitGenerator, out: View) -> None:
        self.call = weights.call
        self.weights = weights
        self.size = size
        self.bits = bits
        self.out = out

    def program(self, name: str, **options: Any) -> Program:
        program = self.weights.program(
            f"resampling/{name}", source=self.bits._indexed_source, **options
        )
        self.weights.plan(program, self.size)
        return program

    def scratch(self, bytes_per_row: int) -> Any:
        return self.call.scratch(self.weights.count * bytes_per_row)

    def run(self, program: Program, stages: tuple[str, ...], blocks: int, *arguments: Any) -> None:
        """Run a `scheme_pipeline` that takes this many random blocks for each row."""
        draws = self.bits._draws(self.call, blocks * self.weights.count)
        self.weights.run(program, stages, *draws, blocks, *self.out, self.size, *arguments)


class Scheme:
    """The base of the frozen dataclasses that name a scheme and hold its options."""

    _by_name: ClassVar[dict[str, type[Scheme]]] = {}

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("clresample.") and not cls.__name__.startswith("_"):
            Scheme._by_name[cls.__name__.lower()] = cls

    def _draw(self, job: Job) -> None:
        raise NotImplementedError


def as_scheme(scheme: object) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    if isinstance(scheme, type) and issubclass(scheme, Scheme):
        return scheme()
    if isinstance(scheme, str) and scheme.strip().lower() in Scheme._by_name:
        return Scheme._by_name[scheme.strip().lower()]()
    hint = " To set the number of draws, pass size=." if isinstance(scheme, int) else ""
    raise ValueError(
        f"Unknown scheme {scheme!r}. The known ones are {', '.join(sorted(Scheme._by_name))}.{hint}"
    )

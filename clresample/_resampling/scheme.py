"""What a scheme is, and what it is given to work with."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

from .._primitives.weights import Weights
from .._runtime.call import View
from .._runtime.programs import Program
from ..random._bits import BitGenerator

if TYPE_CHECKING:
    from .survey import Survey

LOCAL_SCHEMES = ("multinomial", "stratified", "systematic")


class Job:
    """The drawing of `size` ancestors for each row of weights, into `out`."""

    def __init__(self, weights: Weights, size: int, bits: BitGenerator, out: View) -> None:
        self.call = weights.call
        self.weights = weights
        self.size = size
        self.bits = bits
        self.out = out
        # A buffer that is not 0 for the rows that the scheme refuses, and the error for such a row.
        self.refusals: tuple[Any, Callable[[int], Exception]] | None = None

    def program(self, template: str, **options: Any) -> Program:
        """A pipeline over the weights, and the working memory of its scan."""
        program = self.weights.program(template, source=self.bits._indexed_source, **options)
        self.weights.plan(program, self.size)
        return program

    def scratch(self, bytes_per_row: int) -> Any:
        return self.call.scratch(self.weights.count * bytes_per_row)

    def drawing(self, blocks: int) -> tuple[Any, ...]:
        """Take this many random blocks a row, as the first arguments of a `drawing_pipeline`."""
        draws = self.bits._draws(self.call, blocks * self.weights.count)
        return *draws, blocks, *self.out, self.size

    def run(self, program: Program, stages: tuple[str, ...], blocks: int, *arguments: Any) -> None:
        """Run a `scheme_pipeline` that takes this many random blocks for each row."""
        self.weights.run(program, stages, *self.drawing(blocks), *arguments)

    def check_scheme(self) -> None:
        """Raise what the scheme has refused, when the call ends, unless the weights are bad."""
        if self.refusals:
            self.call.judge(self.refusals[0], self.weights.count, self.refusals[1])


class Scheme:
    """The base of the frozen dataclasses that name a scheme and hold its options."""

    _by_name: ClassVar[dict[str, type[Scheme]]] = {}
    _keeps_size: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("clresample.") and not cls.__name__.startswith("_"):
            cls.__module__ = "clresample"  # for pickles
            Scheme._by_name[cls.__name__.lower()] = cls

    def _draw(self, job: Job) -> None:
        raise ValueError(
            f"{type(self).__name__} leaves unequal weights, so it is for resample_adaptive only"
        )

    def _adapt(self, job: Job, survey: Survey) -> None:
        """Draw for as long as the survey finds a need. By default that is all or nothing."""
        survey.begin(complete=True)
        self._draw(job)


def as_scheme(scheme: object) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    return _named(scheme) if isinstance(scheme, str) else _named.__wrapped__(scheme)


@functools.lru_cache(maxsize=64)
def _named(scheme: object) -> Scheme:
    kind = Scheme._by_name.get(scheme.strip().lower()) if isinstance(scheme, str) else scheme
    if isinstance(kind, type) and issubclass(kind, Scheme):
        try:
            return kind()
        except TypeError:
            options = ", ".join(inspect.signature(kind).parameters)
            raise ValueError(
                f"{kind.__name__} has no defaults. Pass {kind.__name__}({options}) as the scheme."
            ) from None
    hint = " To set the number of draws, pass size=." if isinstance(scheme, int) else ""
    raise ValueError(
        f"Unknown scheme {scheme!r}. The known ones are {', '.join(sorted(Scheme._by_name))}.{hint}"
    )


def check_local(local: object) -> None:
    if local not in LOCAL_SCHEMES:
        raise ValueError(f"local is {local!r}. The known ones are {', '.join(LOCAL_SCHEMES)}.")

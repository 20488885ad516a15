"""The base class of resampling schemes, their inputs and results, and their lookup by name."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import ClassVar, NamedTuple

from .._primitives.weights import Weights
from .._runtime.arrays import UINT32, View
from .._runtime.call import Call
from .._runtime.plans import Pipeline, Scratch, pipeline
from ..random._engine import Draws, Engine
from .ess_test import EssTest, Sums

LOCAL_SCHEMES = ("multinomial", "stratified", "systematic")


class Traits(NamedTuple):
    """The properties of a scheme that decide where and how callers can use it."""

    keeps_size: bool = False  # it draws one ancestor for each particle, and no other number
    equalises: bool = True  # it can end with equal weights, which `resample` requires
    staged: bool = False  # adaptively, it stops as soon as the ESS is high enough
    single_stages: bool = False  # a filter may run one of its stages in each step
    permutable: bool = True  # the new weight of a slot suits the survivor that `permute` puts there
    scale_free: bool = True  # its options hold if the weights are rescaled
    refuses: bool = False  # it may refuse valid weights, so the host checks each resampling
    sorted_points: str | None = None  # the template that places sorted points on the running sum


class Refusal(NamedTuple):
    """A report of rows whose weights are valid, but which the scheme cannot resample.

    `status` is not 0 for such a row, and `explain` makes the error from the row's index.
    """

    status: View
    explain: Callable[[int], Exception]


class Outcome(NamedTuple):
    """The device arrays in which a scheme's kernels flag the rows that they could not resample."""

    status: View  # for the weights themselves
    refusal: Refusal | None = None


@cache
def _pipeline(template: str, real: str, kind: str, generator: str) -> Pipeline:
    """Return a cached `Pipeline`. Every small call needs one, and positional keys are faster."""
    return pipeline(template, real=real, kind=kind, generator=generator)


class Job(NamedTuple):
    """The inputs and output of one resampling, which draws `size` ancestors for each row."""

    call: Call
    weights: Weights
    size: int
    engine: Engine
    ancestors: View
    waits: bool = False  # whether the host may wait for the device, as it will for the checks

    def draws(self, blocks: int) -> Draws:
        """Reserve this many blocks of four random words for each row, as a kernel argument."""
        return self.engine.draws(self.call, self.weights.rows.n_rows, blocks)

    def launch(self, template: str, blocks: int, **arguments: object) -> Scratch:
        """Launch kernels that take the weights, the draws, the size and the ancestors."""
        call, (rows, _, _), size, engine, ancestors, _ = self
        return call.launch(
            _pipeline(template, rows.real, rows.kind, engine.indexed),
            rows.grid(size),
            weights=rows,
            draws=engine.draws(call, rows.n_rows, blocks),
            size=size,
            ancestors=ancestors,
            **arguments,
        )

    def masked(self, mask: View) -> Job:
        """Return the job for only those rows whose number in the mask is not 0."""
        return self._replace(weights=self.weights.with_rows(mask=mask))

    def check(self, outcome: Outcome) -> None:
        """Arrange to raise an error when the call ends, if the kernels could not resample a row."""
        call, weights = self.call, self.weights
        call.check(outcome.status, weights.rows.n_rows, partial(weights.explain, call))
        if outcome.refusal:
            call.check(outcome.refusal.status, weights.rows.n_rows, outcome.refusal.explain)


class Scheme:
    """The base of the frozen dataclasses that name a resampling scheme and hold its options.

    It is there for annotations and `isinstance`. Other packages cannot add schemes.
    """

    __module__ = "clresample"
    _traits: ClassVar[Traits] = Traits()

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("clresample.") and not cls.__name__.startswith("_"):
            cls.__module__ = "clresample"  # for pickles
            SCHEMES[cls.__name__.lower()] = cls

    def _instance_traits(self) -> Traits:
        """Return the scheme's properties, which its options may change from those of its class."""
        return self._traits

    def _stage_count(self, n: int) -> int:
        """Return how many stages a complete resampling of n particles counts as."""
        return 1

    def _draw(self, job: Job) -> Outcome:
        """Enqueue the kernels that write the job's ancestors."""
        raise ValueError(
            f"{type(self).__name__} leaves unequal weights, so it is for resample_adaptive only"
        )

    def _adapt(self, job: Job, request: Request) -> Adapted:
        """Resample until the ESS reaches the threshold. By default that is all or nothing."""
        test = request.test(job, complete=True)
        refusal = self._draw(job.masked(test.depths)).refusal
        return request.finish(job, test)._replace(refusal=refusal)


class Request(NamedTuple):
    """The parameters of one adaptive resampling, and the arrays for its results."""

    threshold: float
    new_weights: View
    stages: View  # gets each row's number of stages. Where sums are given, it is in their records
    ess: View  # gets each row's effective sample size, as a float64
    sums: Sums | None = None  # of the weights, if the caller has them already
    # With `single_stages`, run only this stage, modulo the number of stages.
    stage_index: int | None = None

    @property
    def stages_pitch(self) -> int:
        """The distance between the rows' numbers of stages, in words."""
        return self.sums.dtype.itemsize // UINT32.itemsize if self.sums else 1

    def test(
        self, job: Job, radices: tuple[int, ...] = (), spare: int = 0, complete: bool = False
    ) -> EssTest:
        """Start the ESS test of the job's weights. The options are those of `EssTest.begin`."""
        call, rows = job.call, job.weights.rows
        return EssTest.begin(
            call, rows, self.threshold, self.ess, self.sums, radices, spare, complete
        )

    def finish(self, job: Job, test: EssTest, most_stages: int = 2**31) -> Adapted:
        """Enqueue the results of the ESS test, which report at most `most_stages` for a row."""
        test.finish(self.new_weights, job.ancestors, self.stages, self.stages_pitch, most_stages)
        return Adapted(test.status, test.levels.radices)


class Adapted(NamedTuple):
    """The result of `Scheme._adapt`: the rows that it could not resample, and its stages."""

    status: View  # of the weights
    radices: tuple[int, ...]
    refusal: Refusal | None = None


SCHEMES: dict[str, type[Scheme]] = {}  # by their lower-case names


def traits(scheme: Scheme) -> Traits:
    """Return the properties that decide where a scheme can be used, given its options."""
    return scheme._instance_traits()


def class_traits(kind: type[Scheme]) -> Traits:
    """Return the properties that decide where a class of scheme can be used, before any options."""
    return kind._traits


def stage_count(scheme: Scheme, n: int) -> int:
    """Return how many stages a complete resampling of n particles counts as."""
    return scheme._stage_count(n)


def draw(scheme: Scheme, job: Job) -> Outcome:
    """Enqueue the kernels that write the job's ancestors."""
    return scheme._draw(job)


def adapt(scheme: Scheme, job: Job, request: Request) -> Adapted:
    """Resample adaptively, and write the new weights and each row's number of stages."""
    return scheme._adapt(job, request)


def as_scheme(scheme: object) -> Scheme:
    """Convert a `scheme` argument, which is an instance, a class or a name, to an instance."""
    if isinstance(scheme, str):
        return _named(scheme)
    return scheme if isinstance(scheme, Scheme) else _named.__wrapped__(scheme)


@lru_cache(maxsize=64)
def _named(scheme: object) -> Scheme:
    """Make a scheme with its default options, from its name or its class."""
    kind = SCHEMES.get(scheme.strip().lower()) if isinstance(scheme, str) else scheme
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
        f"Unknown scheme {scheme!r}. The known ones are {', '.join(sorted(SCHEMES))}.{hint}"
    )


def check_local(local: object) -> None:
    """Validate the `local` option, which names the scheme within a group."""
    if local not in LOCAL_SCHEMES:
        raise ValueError(f"local is {local!r}. The known ones are {', '.join(LOCAL_SCHEMES)}.")

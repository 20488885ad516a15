"""The schemes that place points on the running sum of the weights.

Each has a template of its name in kernels/resampling/. Random numbers are counted in blocks of
four 32-bit words.
"""

from __future__ import annotations

from dataclasses import dataclass

from .._ancestry.offspring import write_ancestors
from .._primitives.rows import Rows
from .._runtime.arguments import as_flag
from .._runtime.arrays import new
from .._runtime.plans import pipeline
from .scheme import Job, Outcome, Scheme, Traits
from .table import Table, blocks_for_draws

SSP_BLOCK = 512  # the particles that a work-group settles in local memory
_SSP_SHARED = 3  # random blocks, with a word for each level of the tree of pivotal steps
_SSP_SPARE = 3  # for the unpartnered steps among the last SSP_BLOCK particles
_SHUFFLE_KEY = 2  # random blocks


def blocks_for_points(template: str, size: int) -> int:
    """Return how many blocks of four random words a row needs to draw `size` sorted points.

    The row takes one block. Except in systematic resampling, each point also takes a word.
    """
    return 1 if template == "systematic" else 1 + -(-size // 4)


def _draw_points(job: Job, template: str) -> Outcome:
    """Enqueue a resampling that merges sorted points with the cumulative weights."""
    scratch = job.launch(f"resampling/{template}", blocks_for_points(template, job.size))
    return new(Outcome, (scratch.field("status"), None))


def _draw_from_table(job: Job, template: str, blocks: int) -> Outcome:
    """Enqueue a resampling by independent draws from a guide table.

    Each row takes `blocks` blocks of four random words.
    """
    table = Table.allocate(job.call, job.weights.rows)
    return Outcome(job.launch(f"resampling/{template}", blocks, table=table).field("status"))


@dataclass(frozen=True)
class Systematic(Scheme):
    """Evenly spaced points with one random offset.

    Each particle's offspring are the floor or the ceiling of their expected number.

    Args:
        shuffle: Visit the particles in a random order, so that no period in the weights can
            resonate with the spacing. The ancestors are then not sorted.
    """

    shuffle: bool = False

    _traits = Traits(sorted_points="systematic")

    def __post_init__(self) -> None:
        as_flag(self.shuffle, "shuffle")

    def _instance_traits(self) -> Traits:
        return Traits() if self.shuffle else self._traits

    def _draw(self, job: Job) -> Outcome:
        return self._draw_shuffled(job) if self.shuffle else _draw_points(job, "systematic")

    def _draw_shuffled(self, job: Job) -> Outcome:
        """Resample a shuffled copy of the weights, and map its ancestors back to the particles."""
        call, rows = job.call, job.weights.rows
        shuffle = pipeline("resampling/shuffle", real=rows.real, generator=job.engine.indexed)
        grid, key = rows.grid(job.size), job.draws(_SHUFFLE_KEY)
        copy = call.empty(rows.n_rows * rows.n, rows.values.dtype)
        reorder, restore = shuffle.only("reorder"), shuffle.only("restore")
        call.launch(reorder, grid, draws=key, n=rows.n, weights=rows.values, shuffled=copy)
        shuffled = job._replace(weights=job.weights.with_rows(values=copy))
        outcome = _draw_points(shuffled, "systematic")
        call.launch(restore, grid, draws=key, n=rows.n, size=job.size, ancestors=job.ancestors)
        return outcome


@dataclass(frozen=True)
class Stratified(Scheme):
    """One uniform point in each of `size` equal strata."""

    _traits = Traits(sorted_points="stratified")

    def _draw(self, job: Job) -> Outcome:
        return _draw_points(job, "stratified")


@dataclass(frozen=True)
class Multinomial(Scheme):
    """Independent draws.

    Args:
        sorted: Give the ancestors in ascending order, which takes linear time and is faster.
            Otherwise they are in the order of the draws.
    """

    sorted: bool = True

    def __post_init__(self) -> None:
        as_flag(self.sorted, "sorted")

    def _instance_traits(self) -> Traits:
        return Traits(sorted_points="multinomial" if self.sorted else None)

    def _draw(self, job: Job) -> Outcome:
        if self.sorted:
            return _draw_points(job, "multinomial")
        return _draw_from_table(job, "independent", blocks_for_draws(job.size))


@dataclass(frozen=True)
class Residual(Scheme):
    """The floor of each particle's expected offspring, then a multinomial sample of the rest."""

    def _draw(self, job: Job) -> Outcome:
        return _draw_points(job, "residual")


@dataclass(frozen=True)
class SSP(Scheme):
    """Srinivasan's sampling process.

    Each particle's offspring are the floor or the ceiling of their expected number, and the
    counts are negatively associated.
    """

    def _draw(self, job: Job) -> Outcome:
        call, rows = job.call, job.weights.rows
        # A pivotal step takes a word within SSP_BLOCK particles, and a random block above that.
        blocks = _SSP_SHARED + rows.n // 4 + _SSP_SPARE + -(-rows.n // SSP_BLOCK)
        kernels = rows.pipeline("resampling/ssp", generator=job.engine.indexed)
        scratch = call.launch(
            kernels, rows.grid(job.size), weights=rows, draws=job.draws(blocks), size=job.size
        )
        offspring = Rows(scratch.field("counts"), rows.n_rows, rows.n, "integer")
        write_ancestors(call, offspring, job.size, job.ancestors)
        return Outcome(scratch.field("status"))


@dataclass(frozen=True)
class Killing(Scheme):
    """Particle i stays at index i with probability ``w[i] / max(w)``, or gives way to a draw."""

    _traits = Traits(keeps_size=True)

    def _draw(self, job: Job) -> Outcome:
        # Each particle has one uniform for its survival, and one for its replacement.
        return _draw_from_table(job, "killing", 2 * blocks_for_draws(job.size))

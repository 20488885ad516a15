"""Metropolis, Megopolis and rejection: a chain for each output, with no prefix sum."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from .._primitives.ordinals import to_ordinal
from .._runtime.arguments import as_count, as_float, at
from .._runtime.arrays import NULL, UINT64, View
from .._runtime.plans import MOST_SERIAL_WORK, MOST_WORK, Pipeline, pipeline
from ..random._engine import WORD, PhiloxDraws, Retries, grid_of_units, split_launches
from .scheme import Job, Outcome, Refusal, Scheme, Traits
from .table import Table, blocks_for_draws

_MOST_STEPS = 2**20
_TRIES = 64  # of rejection, before an exact draw
_STEP_WORK = 4  # a read from a random place counts as this many elements of `Grid.work`
_FEWEST_STEPS = 2**11  # in a launch, if the chains have more
_ROW_STEP = 0x9E3779B97F4A7C15 << 20  # what a row adds to the key in `shared_step`
_PADDING = 16  # a row's chains are padded to whole vectors of any width


@dataclass(frozen=True)
class _Chain(Scheme):
    """The options and launches that `Metropolis` and `Megopolis` share."""

    steps: int | None = None
    tolerance: float = 0.01

    _rule: ClassVar[str]
    _traits = Traits(refuses=True)

    def __post_init__(self) -> None:
        if self.steps is not None and as_count(self.steps, "steps", _MOST_STEPS) == 0:
            raise ValueError("steps must be at least 1, or None to derive it from the tolerance")
        if not 0 < as_float(self.tolerance, "tolerance") < 1:
            raise ValueError(f"tolerance must be between 0 and 1, not {self.tolerance}")

    def _draw(self, job: Job) -> Outcome:
        rows = job.weights.rows
        # A derived number of steps may not make the call much longer than 2^31 steps in all.
        chains = job.size * (1 if job.engine.rows_apart else rows.n_rows)
        most = min(max(2**31 // max(chains, 1), 2**10), 2**16)
        planning = rows.pipeline("resampling/chain_plan", metropolis=True)
        steps, tolerance = int(self.steps or 0), int(float(self.tolerance) * 2**64)
        scratch = job.call.launch(
            planning, rows.grid(rows.n), weights=rows, steps=steps, tolerance=tolerance, most=most
        )
        plans, steps = scratch.field("plans"), steps or most
        if job.waits and not self.steps and _STEP_WORK * most * rows.n_rows * job.size > MOST_WORK:
            # The true number may need fewer launches than the limit would.
            fetched = job.call.fetch(plans._replace(dtype=UINT64), 2 * rows.n_rows)
            steps = max(int(fetched[1::2].max()), 1)
        kernels = pipeline("resampling/chains", rule=self._rule, generator=job.engine.kind)
        unsettled, floats = scratch.field("unsettled"), scratch.field("floats")
        with job.engine.lock:
            retries = job.engine.retries()
            key = (retries.key ^ retries.nonce) + job.engine.first_row * _ROW_STEP & WORD
            _run_chains(job, kernels, steps, unsettled, weights=floats, plans=plans, key=key)
        refusal = Refusal(scratch.field("refused"), partial(self._too_uneven, job, most))
        return Outcome(scratch.field("status"), refusal)

    def _too_uneven(self, job: Job, most: int, row: int) -> ValueError:
        """Return the error for a row that needs more than `most` steps to meet the tolerance."""
        w = job.weights.to_host(job.call, row).astype(np.float64)
        beta = float(np.mean(np.exp(w - w.max()) if job.weights.log else w / w.max()))
        steps = math.ceil(math.log(self.tolerance) / math.log1p(-beta))
        return ValueError(
            f"The weights{f' of row {row}' if job.weights.place(row) else ''} are too uneven for "
            f"{type(self).__name__}: their mean is {beta:.3g} of the largest, at index "
            f"{w.argmax()}, so it needs {steps:,} steps, and the limit here is {most:,}. "
            "Use 'systematic' or 'multinomial', whose cost does not depend on the weights."
        )


@dataclass(frozen=True)
class Metropolis(_Chain):
    """A Metropolis chain for each output, with uniform proposals. It is biased.

    Args:
        steps: The length of each chain, up to 2^20. By default it is the least that meets
            `tolerance`.
        tolerance: The bias that is allowed, in total variation.
    """

    _rule = "metropolis"


@dataclass(frozen=True)
class Megopolis(_Chain):
    """As `Metropolis`, but in each step all chains move by one offset, so that reads coalesce.

    Args:
        steps: The length of each chain, up to 2^20. By default it is the least that meets
            `tolerance`.
        tolerance: The bias that is allowed, in total variation.
    """

    _rule = "megopolis"


@dataclass(frozen=True)
class Rejection(Scheme):
    """Uniform proposals until one is accepted, starting with the output's own particle.

    Args:
        max_weight: A bound on the weights, which saves the pass that finds one. For log-weights it
            is a log-weight. A weight above it is a ValueError.
    """

    max_weight: float | None = None

    def __post_init__(self) -> None:
        bound = self.max_weight
        if bound is not None and not math.isfinite(as_float(bound, "max_weight")):
            raise ValueError(f"max_weight must be finite, not {bound}. Or pass None.")

    def _instance_traits(self) -> Traits:
        return Traits(scale_free=self.max_weight is None, refuses=True)

    def _draw(self, job: Job) -> Outcome:
        call, rows, bound = job.call, job.weights.rows, self._bound(job)
        kernels = rows.pipeline("resampling/chains", rule="rejection", generator=job.engine.kind)
        run = partial(_run_chains, job, kernels, _TRIES, weights=rows.values, bound=bound)
        if bound and job.size == rows.n and rows.mask is NULL:
            # The first proposals see every weight, and `_redraw` validates any suspect row.
            refused = call.zeros(rows.n_rows)
            status = run(call.zeros(rows.n_rows), plans=NULL, refused=refused)
        else:
            planning = rows.pipeline("resampling/chain_plan", metropolis=False)
            scratch = call.launch(planning, rows.grid(), weights=rows, bound=bound)
            status, refused = scratch.field("status"), scratch.field("refused")
            run(scratch.field("unsettled"), plans=scratch.field("plans"), refused=refused)
        return Outcome(status, Refusal(refused, partial(self._exceeded, job)))

    def _bound(self, job: Job) -> int:
        """Return `max_weight` in the kernels' integer encoding, or 0 if it was not given."""
        weights = job.weights
        if self.max_weight is None:
            return 0
        if self.max_weight <= 0 and not weights.log:
            raise ValueError(
                f"max_weight is {self.max_weight}, which a weight must exceed. "
                "For log-weights, pass log=True."
            )
        if weights.shift is not None:  # the host has rescaled the rows, and so can check them
            maxima = np.atleast_1d(np.asarray(weights.given).max(axis=-1))
            over = np.isfinite(maxima) & (maxima > self.max_weight)
            if over.any():
                raise self._exceeded(job, int(over.argmax()))
            return 0
        dtype = weights.rows.values.dtype
        limits = np.finfo(dtype)
        least = float(limits.min if weights.log else limits.smallest_subnormal)
        clamped = min(max(float(self.max_weight), least), float(limits.max))
        return to_ordinal(clamped, dtype, weights.log)

    def _exceeded(self, job: Job, row: int) -> ValueError:
        """Return the error for a row that has a weight above `max_weight`."""
        values = job.weights.to_host(job.call, row)
        index = int((values > self.max_weight).argmax())
        return ValueError(
            f"The weight{at((*job.weights.place(row), index))} is {values[index]}, which "
            f"exceeds max_weight={self.max_weight}. Raise max_weight, or pass None."
        )


def _run_chains(
    job: Job, kernels: Pipeline, steps: int, unsettled: View, **arguments: object
) -> View:
    """Enqueue Metropolis or rejection chains, and then exact draws for those that failed.

    A chain takes at most `steps` steps. `unsettled` starts as a 0 for each row, and the kernels set
    it where a chain fails. Returns the status of the weights, which are validated only in those
    rows.
    """
    call, rows = job.call, job.weights.rows
    units = rows.n_rows * -(-job.size // _PADDING) * _PADDING
    arguments.update(n=rows.n, rows=rows.n_rows, size=job.size, ancestors=job.ancestors)
    with job.engine.lock:
        retries = job.engine.retries()
        streams = job.engine.reserve_units(call, units) if units else None
    if streams:
        stride = _steps_for_launch(grid_of_units(streams, units, 0).parallel)
        cost = _STEP_WORK * max(min(steps, stride), 8)
        # A XORWOW stream has to finish one chain before it starts the next.
        for part in split_launches(streams, cost if steps <= stride else MOST_SERIAL_WORK):
            grid = grid_of_units(part, units, cost)
            for begin in range(0, steps, stride):
                if begin and job.waits:
                    call.wait()  # which lets Ctrl-C through
                span = {"begin": begin, "end": begin + stride}
                call.launch(kernels, grid, streams=part, unsettled=unsettled, **span, **arguments)
    if job.waits and not call.fetch(unsettled, rows.n_rows).any():
        return unsettled
    return _redraw(job, unsettled, retries)


def _steps_for_launch(chains: int) -> int:
    """Return how many steps of this many chains one launch takes, as a power of two.

    Many short stretches keep a GPU fuller than a few long ones.
    """
    steps = (MOST_WORK // _STEP_WORK) >> (chains - 1).bit_length()
    return min(max(steps, _FEWEST_STEPS), MOST_SERIAL_WORK // _STEP_WORK)


def _redraw(job: Job, unsettled: View, retries: Retries) -> View:
    """Make exact multinomial draws for the failed chains. Return the status of the weights."""
    call, rows, blocks = job.call, job.weights.rows, blocks_for_draws(job.size)
    scratch = call.launch(
        rows.pipeline("resampling/redraw", generator="philox"),
        rows.grid(job.size),
        weights=rows._replace(mask=unsettled),
        table=Table.allocate(call, rows),
        draws=PhiloxDraws(retries.key, job.engine.first_row * blocks, retries.nonce, blocks),
        size=job.size,
        ancestors=job.ancestors,
    )
    return scratch.field("status")

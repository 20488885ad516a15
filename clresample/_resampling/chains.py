"""The schemes that need no prefix sum: each output walks by itself."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._primitives.keys import to_key
from .._primitives.weights import Weights
from .._runtime.arguments import as_count, as_float, at
from .classical import TABULATE_AND_EMIT, new_table
from .scheme import Job, Scheme

_MOST_STEPS = 2**20


@dataclass(frozen=True)
class _Chain(Scheme):
    steps: int | None = None
    tolerance: float = 0.01

    def __post_init__(self) -> None:
        if self.steps is not None and as_count(self.steps, "steps", _MOST_STEPS) == 0:
            raise ValueError("steps must be at least 1, or None to derive it from the tolerance")
        if not 0 < as_float(self.tolerance, "tolerance") < 1:
            raise ValueError(f"tolerance must be between 0 and 1, not {self.tolerance}")

    def _draw(self, job: Job) -> None:
        rows = job.weights
        # A derived number of steps may not make the call much longer than 2^31 steps in all.
        most = min(max(2**31 // max(rows.count * job.size, 1), 2**10), 2**16)
        plans, refusals, heights = job.scratch(16), job.scratch(4), job.scratch(4 * (rows.n + 16))
        program = rows.program("resampling/chain_plan", metropolis=True)
        rows.plan(program, rows.n)
        options = int(self.steps or 0), int(float(self.tolerance) * 2**64), most
        rows.run(program, ("find_tops", "measure", "plan_row"), plans, refusals, heights, *options)
        job.refusals = refusals, lambda row: self._too_uneven(rows, row, most)
        rule = "megopolis" if isinstance(self, Megopolis) else "metropolis"
        _walk(job, {"rule": rule}, (heights, 0), plans, 0, refusals)

    def _too_uneven(self, rows: Weights, row: int, most: int) -> ValueError:
        w = rows.to_host(row).astype(np.float64)
        beta = float(np.mean(np.exp(w - w.max()) if rows.log else w / w.max()))
        steps = math.ceil(math.log(self.tolerance) / math.log1p(-beta))
        return ValueError(
            f"The weights{f' of row {row}' if rows.batch else ''} are too uneven for "
            f"{type(self).__name__}: their mean is {beta:.3g} of the largest, at index "
            f"{w.argmax()}, so it needs {steps:,} steps, and the limit here is {most:,}. "
            "Use 'systematic' or 'multinomial', whose cost does not depend on the weights."
        )


@dataclass(frozen=True)
class Metropolis(_Chain):
    """A Metropolis chain for each output, with uniform proposals. It is biased.

    Without `steps`, it takes the fewest that bring the bias in total variation under `tolerance`.
    """


@dataclass(frozen=True)
class Megopolis(_Chain):
    """As `Metropolis`, but all chains step by one offset, so that reads coalesce."""


@dataclass(frozen=True)
class Rejection(Scheme):
    """Uniform proposals until one is accepted, starting with the output's own particle. Unbiased.

    `max_weight` is a bound on the weights, as a log-weight if they are, and saves finding one.
    """

    max_weight: float | None = None

    def __post_init__(self) -> None:
        if self.max_weight is not None and not math.isfinite(
            as_float(self.max_weight, "max_weight")
        ):
            raise ValueError(f"max_weight must be finite, not {self.max_weight}. Or pass None.")

    def _draw(self, job: Job) -> None:
        rows, bound = job.weights, self._bound(job.weights)
        options = {"rule": "rejection", **rows.options()}
        if bound and job.size == rows.n and rows.gate is None:
            # The first proposals see every weight, and a row in doubt is checked as it is redrawn.
            refusals = job.call.flag(rows.count)
            rows.arguments = _walk(job, options, rows.view, None, bound, refusals).arguments
        else:
            plans, refusals = job.scratch(16), job.scratch(4)
            program = rows.program("resampling/chain_plan", metropolis=False)
            rows.plan(program)
            rows.run(program, ("find_tops", "plan_row"), plans, refusals, bound)
            _walk(job, options, rows.view, plans, 0, refusals)
        job.refusals = refusals, lambda row: self._exceeded(rows, row)

    def _bound(self, rows: Weights) -> int:
        """The key (kernels/primitives/keys.cl.mako) of the bound, or 0 if the kernels get none."""
        if self.max_weight is None:
            return 0
        if self.max_weight <= 0 and not rows.log:
            raise ValueError(
                f"max_weight is {self.max_weight}, which a weight must exceed. "
                "For log-weights, pass log=True."
            )
        if rows.shift is not None:  # the host has rescaled the rows, and seen their tops
            tops = np.atleast_1d(np.asarray(rows.array).max(axis=-1))
            over = np.isfinite(tops) & (tops > self.max_weight)
            if over.any():
                raise self._exceeded(rows, int(over.argmax()))
            return 0
        limits = np.finfo(rows.dtype)
        least = limits.min if rows.log else limits.smallest_subnormal
        return to_key(min(max(float(self.max_weight), float(least)), float(limits.max)), rows)

    def _exceeded(self, rows: Weights, row: int) -> ValueError:
        values = rows.to_host(row)
        index = int((values > self.max_weight).argmax())
        return ValueError(
            f"The weight{at((row, index) if rows.batch else (index,))} is {values[index]}, which "
            f"exceeds max_weight={self.max_weight}. Raise max_weight, or pass None."
        )


def _walk(
    job: Job, options: dict[str, Any], values: Any, plans: Any, bound: int, refusals: Any
) -> Weights:
    """Run the chains, and then exact draws for those that failed. Returns the redrawn rows."""
    call, bits, rows = job.call, job.bits, copy.copy(job.weights)
    units = rows.count * -(-job.size // 16) * 16
    rows.gate = call.flag(rows.count)
    program = call.program("resampling/chains", units, source=bits._source, **options)
    with bits._lock:
        key, nonce = bits._retry_keys()
        if units:
            streams = bits._open_units(call, units)
            plan = plans, bound, key ^ nonce, rows.gate, refusals
            arguments = *streams, *values, rows.n, rows.count, *plan, *job.out, job.size
            call.run(program, ("chains",), 1, program.parts(1, 32 * units), *arguments)
    program = rows.program("resampling/redraw", source="philox")
    rows.plan(program, job.size)
    drawing = key, 0, nonce, None, 0, -(-job.size // 2), *job.out, job.size
    rows.run(program, TABULATE_AND_EMIT, *drawing, *new_table(rows))
    return rows

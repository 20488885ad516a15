"""The variant for iterated filtering, in which each particle's parameters take a random walk."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...._runtime.arguments import as_count
from ..._compiler.description import VARIANT, Description, total_size
from ..._compiler.ir import operations as ops
from ..._compiler.ir.builder import Builder
from ..._compiler.ir.folding import FALSE, TRUE
from ..._compiler.ir.nodes import Call, Copy, Step
from ..._compiler.tracing.trace import trace_unchecked
from ..outline import MOST_COLUMNS

STEP_SIZES = "clr_sd"  # the parameter that has the standard deviation of each entry's steps


class Walk(NamedTuple):
    """The random walk of one parameter, on the unconstrained scale."""

    entries: slice  # among those of all the walks
    to_natural: Callable[[Any], Any]  # maps those entries to the parameter's, in traceable NumPy
    is_initial: bool  # whether it steps only at time 0


def perturbed(model: Description, walks: Mapping[str, Walk]) -> Description:
    """Return the model for IF2, whose particles carry parameters that take a random walk.

    The last columns of its states are the walks' entries, in the order of `walks`.
    """
    natural = tuple(each for each in model.parameters if each[0] in walks)
    free = tuple((_free(name), (x.entries.stop - x.entries.start,)) for name, x in walks.items())
    what = "The number of states and twice that of the parameters"
    columns = as_count(model.n_states + total_size(natural + free), what, MOST_COLUMNS)
    fixed = tuple(each for each in model.parameters if each not in natural)
    model = model.without("statistics", "observe", "log_transition")._replace(
        parameters=(*fixed, (STEP_SIZES, (total_size(free),))),
        particle_parameters=natural + free,
        n_states=columns,
    )
    snippets, schedule = list[tuple[str, str]](), list[tuple[str, bool]]()
    for is_initial, names in itertools.groupby(dict(natural), lambda x: walks[x].is_initial):
        snippet = f"{VARIANT}perturb{len(snippets)}"
        function = functools.partial(_perturb, {name: walks[name] for name in names})
        snippets.append((snippet, trace_unchecked(function, snippet, model)))
        schedule.append((snippet, is_initial))
    variant = _Perturbed(tuple(schedule), model.model_states)
    return model._replace(snippets=(*model.snippets, *snippets), variant=variant)


def _free(name: str) -> str:
    """Name the columns that hold a parameter on the unconstrained scale."""
    return f"clr_free_{name}"


def _perturb(walks: Mapping[str, Walk], /, **args: Any) -> dict[str, Any]:
    """Take one random-walk step in IF2's parameters, and return them constrained and unconstrained.

    This function is traced into the kernel.
    """
    moved = {}
    for name, walk in walks.items():
        sd = args[STEP_SIZES][walk.entries]
        free = moved[_free(name)] = args[_free(name)] + sd * args["rng"].standard_normal(len(sd))
        moved[name] = walk.to_natural(free).reshape(args[name].shape)
    return moved


@dataclass(frozen=True)
class _Perturbed:
    """Changes the time step for IF2, so that the parameters are perturbed before the move."""

    schedule: tuple[tuple[str, bool], ...]  # each snippet, and whether it runs only at time 0
    model_states: int

    def transform(self, step: Step) -> Step:
        builder = Builder(step.variables["x"].type)
        is_first = builder.apply_constant(ops.EQUAL, builder.load(step.variables["t"]), 0)
        # The parents at time 0 end the last pass, and hand on only their parameters.
        with builder.when(is_first):
            builder.body.append(Copy(step.variables["x"], None, range(self.model_states)))
            builder.store(step.variables["has_parents"], FALSE)
        for snippet, is_initial in self.schedule:
            with builder.when(is_first if is_initial else TRUE):
                builder.body.append(Call(snippet))
        return step._replace(move=builder.body + step.move)

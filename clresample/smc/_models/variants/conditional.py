"""The variant for conditional SMC, which holds particle 0 on a reference path."""

from __future__ import annotations

from dataclasses import dataclass

from ..._compiler.description import Description
from ..._compiler.ir import operations as ops
from ..._compiler.ir.builder import Builder
from ..._compiler.ir.folding import constant
from ..._compiler.ir.nodes import Step
from ..._compiler.ir.simplify import simplify


def conditional(model: Description) -> Description:
    """Return the model for conditional SMC, in which particle 0 follows a reference path.

    The path is the model's last input.
    """
    # The held particle has no proposal density, and no path for statistics to follow.
    return model.without("proposal", "initial_proposal", "statistics")._replace(
        inputs=(*model.inputs, ("clr_reference", (model.n_states,))),
        variant=_Held(model.input_size),
    )


@dataclass(frozen=True)
class _Held:
    """Changes the time step for conditional SMC, so that particle 0 follows the reference."""

    offset: int  # of the reference among the inputs

    def transform(self, step: Step) -> Step:
        x, inputs = step.variables["x"], step.variables["inputs"]
        builder = Builder(x.type)
        is_held = builder.apply_constant(ops.EQUAL, builder.load(step.variables["number"]), 0)
        with builder.counted_loop(builder.declare("int"), constant("int", x.length)) as k:
            reference = builder.load(inputs, builder.apply_constant(ops.ADD, k, self.offset))
            builder.store(x, builder.select(is_held, reference, builder.load(x, k)), k)
        return step._replace(move=step.move + simplify(builder.body, x.type))

"""Dead code elimination."""

from __future__ import annotations

from . import nodes
from .nodes import Body, Constant, Region, Statement, Temporary, Variable, bodies_of, walk


def without_dead_code(body: Body) -> Body:
    """Remove, in place, all that leads to no variable of the kernel's, no fault and no call."""
    definitions: dict[Temporary | Variable, list[Statement]] = {}
    parents: dict[int, Statement] = {}
    pending: list[Statement] = []
    exits: dict[Region, list[Statement]] = {}
    for each in walk(body):
        parents.update((id(x), each) for inner in bodies_of(each) for x in inner)
        if isinstance(each, nodes.Assign | nodes.Load | nodes.Draw):
            definitions[each.target] = [each]
        elif isinstance(each, nodes.Store | nodes.Declare) and each.variable.is_local:
            definitions.setdefault(each.variable, []).append(each)
        elif isinstance(each, nodes.Store | nodes.Check | nodes.Call):
            pending.append(each)
        elif isinstance(each, nodes.Exit):
            exits.setdefault(each.region, []).append(each)
    live: set[int] = set()
    while pending:
        each = pending.pop()
        if id(each) not in live:
            live.add(id(each))
            loaded = [each.variable] if isinstance(each, nodes.Load) else []
            for needed in *nodes.operands_of(each), *loaded:
                pending += () if isinstance(needed, Constant) else definitions.pop(needed, ())
            pending += exits.get(each, ()) if isinstance(each, Region) else ()
            pending += [parents[id(each)]] if id(each) in parents else ()
    for inner in [body, *(x for each in walk(body) for x in bodies_of(each))]:
        inner[:] = [each for each in inner if id(each) in live]
    return body

"""Dead code elimination."""

from __future__ import annotations

from . import nodes
from .nodes import Body, Constant, Region, Statement, Temporary, Variable, bodies_of, walk


def without_dead_code(body: Body) -> Body:
    """Remove the IR statements that have no effect, in place, and return `body`.

    A statement is live if it leads to a store in one of the kernel's variables, a check, a call or
    a copy.
    """
    definitions: dict[Temporary | Variable, list[Statement]] = {}
    parents: dict[int, Statement] = {}
    pending: list[Statement] = []
    exits: dict[Region, list[Statement]] = {}
    for node in walk(body):
        parents.update((id(x), node) for inner in bodies_of(node) for x in inner)
        if isinstance(node, nodes.Assign | nodes.Load | nodes.Draw):
            definitions[node.target] = [node]
        elif isinstance(node, nodes.Store | nodes.Declare) and node.variable.is_local:
            definitions.setdefault(node.variable, []).append(node)
        elif isinstance(node, nodes.Store | nodes.Check | nodes.Call | nodes.Copy):
            pending.append(node)
        elif isinstance(node, nodes.Exit):
            exits.setdefault(node.region, []).append(node)
    live: set[int] = set()
    while pending:
        node = pending.pop()
        if id(node) not in live:
            live.add(id(node))
            loaded = [node.variable] if isinstance(node, nodes.Load) else []
            for needed in *nodes.operands_of(node), *loaded:
                pending += () if isinstance(needed, Constant) else definitions.pop(needed, ())
            pending += exits.get(node, ()) if isinstance(node, Region) else ()
            pending += [parents[id(node)]] if id(node) in parents else ()
    for inner in [body, *(x for node in walk(body) for x in bodies_of(node))]:
        inner[:] = [node for node in inner if id(node) in live]
    return body

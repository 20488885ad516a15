"""What a traced function computes: a graph of operations on arrays of known shapes."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...._runtime.foreign import has_mask
from ..description import Origin
from .context import InvalidInNumPy, Untraceable, current_origin

Shape: TypeAlias = tuple[int, ...]
Positions: TypeAlias = NDArray[np.intp]  # in a flattened array

MOST_ENTRIES = 2**24  # of any array
next_serial = itertools.count().__next__


class Elementwise(NamedTuple):
    """An elementwise function, with both its C spelling and its NumPy implementation."""

    text: str  # an expression, with {0} for the first operand
    function: Callable[..., Any]


COPY, WHERE = Elementwise("{0}", np.asarray), Elementwise("{0} ? {1} : {2}", np.where)
AND, OR = Elementwise("{0} & {1}", np.logical_and), Elementwise("{0} | {1}", np.logical_or)
NOT = Elementwise("!{0}", np.logical_not)
_TO_REAL, _TO_BOOLEAN = Elementwise("(real){0}", np.asarray), Elementwise("{0} != 0", np.asarray)


@dataclass(eq=False)
class Node:
    """A node in the graph of a traced function: an array of reals or of booleans."""

    shape: Shape
    operands: tuple[Node, ...] = ()
    boolean: bool = False
    origin: Origin = field(default_factory=current_origin)
    serial: int = field(default_factory=next_serial)  # numbers all nodes, in order of creation

    def __post_init__(self) -> None:
        if self.size > MOST_ENTRIES:
            raise Untraceable(f"makes an array of shape {self.shape}. The limit is 2^24 entries.")

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False, kw_only=True)
class Argument(Node):
    """A graph node for an argument of the traced function."""

    name: str  # by which a snippet sees it
    is_state: bool


@dataclass(eq=False, kw_only=True)
class Constant(Node):
    """A graph node for a constant array."""

    values: NDArray[Any]


@dataclass(eq=False, kw_only=True)
class Map(Node):
    """A graph node that applies an elementwise function to its broadcast operands."""

    op: Elementwise


@dataclass(eq=False, kw_only=True)
class Draw(Map):
    """A graph node for random variates. 1 has to be a valid value of each of its parameters."""

    number: int  # counts the draws of one call of the function


@dataclass(eq=False, kw_only=True)
class VectorDraw(Draw):
    """A graph node for a draw over classes, such as a categorical or a multinomial one.

    The last axis of its last operand has the classes, and with `counts` so has the result's. Its C
    sees that axis's length as `k`, and the row of the result as `out`.
    """

    counts: bool


@dataclass(eq=False, kw_only=True)
class Take(Node):
    """A graph node that selects entries of its operand, at positions known when tracing."""

    positions: Positions


@dataclass(eq=False, kw_only=True)
class Assemble(Node):
    """A graph node that scatters its operands into one array, as in stacking or assignment.

    Each operand fills the positions in its `targets`. A later one may overwrite an earlier one.
    """

    targets: tuple[Positions, ...]


@dataclass(eq=False, kw_only=True)
class Index(Node):
    """A graph node that indexes its first operand by the others, which are computed at run time.

    They index the given `axes`, and the remaining axes come last.
    """

    axes: tuple[int, ...]


@dataclass(eq=False, kw_only=True)
class Reduce(Node):
    """A graph node that reduces its operand over some `axes`, as a sum or a maximum does."""

    axes: tuple[int, ...]
    op: Elementwise
    start: float


@dataclass(eq=False, kw_only=True)
class Accumulate(Reduce):
    """A running reduction along one axis, such as a cumulative sum."""


@dataclass(eq=False, kw_only=True)
class Cholesky(Node):
    """A root L of its operand A, with L @ L.T = A. It is triangular, unless A may be singular."""

    semidefinite: bool


@dataclass(eq=False, kw_only=True)
class Elimination(Node):
    """Gaussian elimination of its operand [A | B], by a `function` of kernels/compiler/library.cl.

    It has the pivots of A on its diagonal, and the solution in place of B.
    """

    function: str


def constant(values: object) -> Constant:
    if has_mask(values) and np.ma.is_masked(np.ma.array(values)):
        raise Untraceable(
            "uses a masked array, whose mask cannot be traced. Say what the masked entries are "
            "with .filled(value)."
        )
    array = np.array(values)
    if array.dtype == object and all(isinstance(each, numbers.Real) for each in array.flat):
        array = array.astype(float)  # fractions, and integers past 64 bits
    if array.dtype.kind not in "biuf":
        raise Untraceable(f"uses {values!r:.60}, where it needs real numbers.")
    boolean = array.dtype.kind == "b"
    return Constant(array.shape, boolean=boolean, values=array if boolean else array.astype(float))


def broadcast(*shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(map(str, shapes))
        raise InvalidInNumPy(f"combines shapes {listed}, which do not broadcast.") from None


def elementwise(op: Elementwise, *operands: Node, boolean: bool = False) -> Map:
    return Map(broadcast(*(each.shape for each in operands)), operands, boolean, op=op)


def as_real(node: Node) -> Node:
    return elementwise(_TO_REAL, node) if node.boolean else node


def as_boolean(node: Node) -> Node:
    return node if node.boolean else elementwise(_TO_BOOLEAN, node, boolean=True)


def positions_in(shape: Shape) -> Positions:
    """Return an array of this shape in which each entry is its own flat position."""
    return np.arange(math.prod(shape)).reshape(shape)


def take(node: Node, positions: Positions) -> Node:
    """Return the node of the entries at some flat positions, folding constants and nested takes."""
    if positions.shape == node.shape and np.array_equal(positions, positions_in(node.shape)):
        return node
    if isinstance(node, Constant):
        return constant(node.values.ravel()[positions])
    if isinstance(node, Take):
        return take(node.operands[0], np.asarray(node.positions.ravel()[positions]))
    return Take(positions.shape, (node,), node.boolean, positions=np.array(positions))


def broadcast_to(node: Node, shape: Shape) -> Node:
    return node if node.shape == shape else Map(shape, (node,), node.boolean, op=COPY)


def reduced(node: Node, axes: tuple[int, ...], op: Elementwise, start: float) -> Reduce:
    shape = tuple(length for k, length in enumerate(node.shape) if k not in axes)
    return Reduce(shape, (node,), node.boolean, axes=axes, op=op, start=start)


def topological_order(results: Iterable[Node]) -> list[Node]:
    """List the graph nodes that the results depend on, each after its operands."""
    done: dict[Node, None] = {}
    pending = [(each, False) for each in results][::-1]
    while pending:
        node, ready = pending.pop()
        if ready:
            done[node] = None
        elif node not in done:
            pending += [(node, True), *((each, False) for each in node.operands[::-1])]
    return list(done)

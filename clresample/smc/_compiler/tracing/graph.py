"""What a traced function computes: a graph of operations on arrays of known shapes."""

from __future__ import annotations

import inspect
import itertools
import linecache
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import CodeType, FrameType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..description import Origin

Shape: TypeAlias = tuple[int, ...]
Positions: TypeAlias = NDArray[np.intp]  # in a flattened array

WHERE = "{0} ? {1} : {2}"
MOST_ENTRIES = 2**24  # of any array
LIBRARIES = "clresample", "numpy", "scipy"


class Untraceable(TypeError, ValueError):
    """The message goes on from "Line 3 of transition"."""


def is_the_users(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).split(".")[0] not in LIBRARIES


def origin_of(code: CodeType, line: int) -> Origin:
    text = linecache.getline(code.co_filename, line).strip()
    return f"{code.co_name} ({os.path.basename(code.co_filename)})", line, text


def here() -> Origin:
    frame = inspect.currentframe()
    assert frame
    while frame.f_back and not is_the_users(frame):
        frame = frame.f_back
    return origin_of(frame.f_code, frame.f_lineno)


@dataclass(eq=False)
class Node:
    """An array of reals, or of booleans."""

    shape: Shape
    operands: tuple[Node, ...] = ()
    boolean: bool = False
    origin: Origin = field(default_factory=here)
    serial: int = field(default_factory=itertools.count().__next__)  # which orders sets of them

    def __post_init__(self) -> None:
        if self.size > MOST_ENTRIES:
            raise Untraceable(f"makes an array of shape {self.shape}. The limit is 2^24 entries.")

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False, kw_only=True)
class Given(Node):
    name: str  # by which a snippet sees it
    is_state: bool


@dataclass(eq=False, kw_only=True)
class Known(Node):
    values: NDArray[Any]


@dataclass(eq=False, kw_only=True)
class Map(Node):
    """An expression of C in its broadcast operands."""

    text: str


@dataclass(eq=False, kw_only=True)
class Draw(Map):
    """`harmless` has a valid value for each operand."""

    harmless: tuple[float, ...]


@dataclass(eq=False, kw_only=True)
class Split(Draw):
    """A draw whose last operand has an axis more, of classes. With `counts`, so has its result.

    The text sees that operand's length as `k`, and the row of the result as `out`.
    """

    counts: bool


@dataclass(eq=False, kw_only=True)
class Take(Node):
    positions: Positions


@dataclass(eq=False, kw_only=True)
class Assemble(Node):
    """Each operand fills some positions, in its own order."""

    targets: tuple[Positions, ...]


@dataclass(eq=False, kw_only=True)
class Index(Node):
    """Subscripts some `axes` of the first operand by the others. The remaining axes come last."""

    axes: tuple[int, ...]


@dataclass(eq=False, kw_only=True)
class Reduce(Node):
    """Folds `axes` by an expression of the result so far and an entry."""

    axes: tuple[int, ...]
    text: str
    start: float


@dataclass(eq=False, kw_only=True)
class Accumulate(Reduce):
    """The same along one axis, keeping each result."""


def known(values: object) -> Known:
    array = np.array(values)
    if array.dtype.kind not in "biuf":
        raise Untraceable(f"uses {values!r:.60}, where it needs real numbers.")
    boolean = array.dtype.kind == "b"
    return Known(array.shape, boolean=boolean, values=array if boolean else array.astype(float))


def broadcast(*shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(map(str, shapes))
        raise Untraceable(f"combines shapes {listed}, which do not broadcast.") from None


def mapped(text: str, *operands: Node, boolean: bool = False) -> Map:
    return Map(broadcast(*(each.shape for each in operands)), operands, boolean, text=text)


def as_real(node: Node) -> Node:
    return mapped("(real){0}", node) if node.boolean else node


def as_boolean(node: Node) -> Node:
    return node if node.boolean else mapped("{0} != 0", node, boolean=True)


def positions_in(shape: Shape) -> Positions:
    return np.arange(math.prod(shape)).reshape(shape)


def taken(node: Node, positions: Positions) -> Node:
    if positions.shape == node.shape and np.array_equal(positions, positions_in(node.shape)):
        return node
    if isinstance(node, Known):
        return known(node.values.ravel()[positions])
    if isinstance(node, Take):
        return taken(node.operands[0], np.asarray(node.positions.ravel()[positions]))
    return Take(positions.shape, (node,), node.boolean, positions=np.array(positions))


def spread(node: Node, shape: Shape) -> Node:
    return node if node.shape == shape else Map(shape, (node,), node.boolean, text="{0}")


def reduced(node: Node, axes: tuple[int, ...], text: str, start: float) -> Reduce:
    shape = tuple(length for k, length in enumerate(node.shape) if k not in axes)
    return Reduce(shape, (node,), node.boolean, axes=axes, text=text, start=start)


def in_order(results: Iterable[Node]) -> list[Node]:
    """List all that the results need, each after its operands."""
    done: dict[Node, None] = {}
    pending = [(each, False) for each in results][::-1]
    while pending:
        node, ready = pending.pop()
        if ready:
            done[node] = None
        elif node not in done:
            pending += [(node, True), *((each, False) for each in node.operands[::-1])]
    return list(done)

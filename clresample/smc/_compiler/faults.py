"""Source positions in a model, and the codes by which kernels report faults at them."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple


class Position(NamedTuple):
    """A line of a snippet, or of the Python function that it was traced from."""

    snippet: str
    line: int
    text: str  # of that line
    traced: bool = False  # if so, `snippet` names a Python function and its file

    def __str__(self) -> str:
        where = self.snippet if self.traced else f"the {self.snippet} snippet"
        return f"Line {self.line} of {where}"

    def message(self, complaint: str) -> str:
        """Make a message of the position, a predicate such as "uses goto.", and the line's text."""
        return f"{self} {complaint}\n    {self.text}".rstrip()


class Kind(IntEnum):
    """The kinds of fault at run time, by severity. A particle keeps the first of its worst kind."""

    PRECISION = 1
    DIVISION = 2
    DENSITY = 3
    DRAW = 4
    SUBSCRIPT = 5


class Outcome(IntEnum):
    """What a fault has led to. `classify_fault` in kernels/compiler/propagate.cl.mako decides."""

    FAILURE = 0
    NO_WEIGHT = 1
    DROPPED_NAN = 2
    LOST_PRECISION = 3
    DIVISION_BY_ZERO = 4


class Site(NamedTuple):
    """A place in a model where a fault can arise: a call, a subscript, a division or a store."""

    position: Position
    name: str  # of the function, the array or the state
    length: int | None = None  # of an array, if it is known
    axis: int | None = None  # None for a flat index


class Rule(NamedTuple):
    """A requirement of a library function on one argument, in the words of its error message."""

    argument: str
    demand: str


# A code has the kind, then the number of the site, and in its low byte that of the rule.
KIND_SHIFT, SITE_SHIFT = 29, 8


class Sites:
    """Numbers the sites of a model. A draw's number also selects its random words."""

    def __init__(self) -> None:
        self.listed: list[Site] = []
        self._numbers: dict[Site, int] = {}

    def add(self, site: Site) -> int:
        """Give a site a new number, even if an equal site has one already."""
        self.listed.append(site)
        return len(self.listed) - 1

    def code(self, kind: Kind, site: Site) -> int:
        """Return the code of a fault at a site. Equal sites share one number."""
        if site not in self._numbers:
            self._numbers[site] = self.add(site)
        return code_of(kind, self._numbers[site])


def code_of(kind: Kind, site: int, rule: int = 0) -> int:
    """Pack a fault's kind and the numbers of its site and its rule into one word."""
    return kind << KIND_SHIFT | site << SITE_SHIFT | rule


def parts_of(code: int) -> tuple[Kind, int, int]:
    """Unpack a fault's code into its kind and the numbers of its site and its rule."""
    site, rule = divmod(code % 2**KIND_SHIFT, 2**SITE_SHIFT)
    return Kind(code >> KIND_SHIFT), site, rule

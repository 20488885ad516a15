"""Source positions in a model, and the codes by which kernels report faults at them."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple


class Position(NamedTuple):
    """A source position in a model: a line of its C, or of the Python function behind that."""

    snippet: str
    line: int
    text: str  # of that line
    traced: bool = False  # if so, `snippet` names a Python function and its file

    def __str__(self) -> str:
        where = self.snippet if self.traced else f"the {self.snippet} snippet"
        return f"Line {self.line} of {where}"

    def message(self, complaint: str) -> str:
        """Format an error from this position, a phrase such as "uses goto.", and the line."""
        return f"{self} {complaint}\n    {self.text}".rstrip()


class Kind(IntEnum):
    """The kinds of run-time error in a model's code, in order of severity.

    A particle keeps the first error of its worst kind.
    """

    PRECISION = 1
    DIVISION = 2
    DENSITY = 3
    DRAW = 4
    SUBSCRIPT = 5


SEALED = 2**31  # a flag on the time in a report, which keeps later steps from replacing it


class Outcome(IntEnum):
    """The consequence of a run-time error in a model's code, such as a NaN that reached a state.

    `classify_fault` in kernels/compiler/propagate.cl.mako decides it.
    """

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
    """Numbers the places in a model's code that can draw or fail at run time.

    Error reports refer to these numbers, and a draw's number also selects its random stream.
    """

    def __init__(self) -> None:
        self.listed: list[Site] = []
        self._numbers: dict[Site, int] = {}

    def add(self, site: Site) -> int:
        """Number a draw in a model's code, so that it has a random stream of its own.

        Equal places get different numbers, since each inlined copy of a draw is independent.
        """
        self.listed.append(site)
        return len(self.listed) - 1

    def code(self, kind: Kind, site: Site) -> int:
        """Return the error code that a kernel reports for this kind of error at this place.

        Equal places share one number.
        """
        if site not in self._numbers:
            self._numbers[site] = self.add(site)
        return code_of(kind, self._numbers[site])


def code_of(kind: Kind, site: int, rule: int = 0) -> int:
    """Pack a run-time error's kind, its place and the broken requirement into one integer."""
    return kind << KIND_SHIFT | site << SITE_SHIFT | rule


def parts_of(code: int) -> tuple[Kind, int, int]:
    """Unpack a kernel's error code into its kind, its place and the broken requirement."""
    site, rule = divmod(code % 2**KIND_SHIFT, 2**SITE_SHIFT)
    return Kind(code >> KIND_SHIFT), site, rule

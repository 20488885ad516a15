"""Where in a model something goes wrong, and the codes by which kernels say so."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple


class Position(NamedTuple):
    snippet: str
    line: int
    text: str  # of that line
    traced: bool = False  # if so, `snippet` names a Python function and its file

    def __str__(self) -> str:
        where = self.snippet if self.traced else f"the {self.snippet} snippet"
        return f"Line {self.line} of {where}"

    def says(self, complaint: str) -> str:
        return f"{self} {complaint}\n    {self.text}".rstrip()


class Kind(IntEnum):
    """A particle keeps its first fault of the highest kind."""

    PRECISION = 1
    DIVISION = 2
    DENSITY = 3
    DRAW = 4
    SUBSCRIPT = 5


class Site(NamedTuple):
    """A call, a subscript, a division or a store."""

    position: Position
    name: str  # of the function, the array or the state
    length: int | None = None  # of an array, if it is known
    axis: int | None = None  # None for a flat index


class Rule(NamedTuple):
    """What a function of the library asks of one argument."""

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
        self.listed.append(site)
        return len(self.listed) - 1

    def code(self, kind: Kind, site: Site) -> int:
        if site not in self._numbers:
            self._numbers[site] = self.add(site)
        return code_of(kind, self._numbers[site])


def code_of(kind: Kind, site: int, rule: int = 0) -> int:
    return kind << KIND_SHIFT | site << SITE_SHIFT | rule


def parts_of(code: int) -> tuple[Kind, int, int]:
    site, rule = divmod(code % 2**KIND_SHIFT, 2**SITE_SHIFT)
    return Kind(code >> KIND_SHIFT), site, rule

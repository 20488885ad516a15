"""What a template declares: its kernels, their arguments and their scratch.

kernels/runtime/declare.mako describes the notation, and fills a `Declarations` while a template is
rendered. The same records give the kernels their entry points and the host its argument order.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

C_TYPES: dict[str, np.dtype[Any]] = {
    **{name: np.dtype(f"i{2**k}") for k, name in enumerate(("char", "short", "int", "long"))},
    **{name: np.dtype(f"u{2**k}") for k, name in enumerate(("uchar", "ushort", "uint", "ulong"))},
    "float": np.dtype(np.float32),
    "double": np.dtype(np.float64),
}
C_NAMES = {dtype: name for name, dtype in C_TYPES.items()}
UINT128 = np.dtype([("low", np.uint64), ("high", np.uint64)])
ALL_KERNELS = "all_kernels"  # the entry point that runs every kernel of a program in one launch

_VARIABLE = re.compile(r"\s*(const )?(\w+) (\w+)(?:\[(.*)\])?\s*", re.S)


class Variable(NamedTuple):
    """An argument, a scratch field or a local array, as a template declares it."""

    type: str
    name: str  # on the host, a dotted path from an argument of `launch`
    length: str | None  # None for a scalar or a struct, and "" for an array that all rows share
    const: bool = False

    @property
    def c_name(self) -> str:
        return self.name.replace(".", "_")

    def within(self, parent: str) -> Variable:
        """Return the variable as a member of a struct. `parent` is its path, with a final dot."""
        return self._replace(name=parent + self.name)


class Function(NamedTuple):
    """The declared signature of a kernel, or of the constructor of a struct argument."""

    name: str
    takes: tuple[Variable, ...]
    scratch: tuple[Variable, ...]
    local: tuple[Variable, ...]
    per_row: bool = False  # whether it has one work-group for a row, and not one for each chunk

    def calling(self, others: Sequence[Function]) -> Function:
        """Extend this signature by the arguments and memory of the functions that it calls."""
        return self._replace(
            takes=_distinct([x for each in (self, *others) for x in each.takes]),
            scratch=_distinct([x for each in (self, *others) for x in each.scratch]),
            local=_distinct([x for each in (self, *others) for x in each.local]),
        )


class EntryPoint(NamedTuple):
    """A kernel's OpenCL signature: one struct of numbers, any scratch buffer, and its arrays."""

    name: str
    kernels: tuple[Function, ...]
    numbers: tuple[Variable, ...]  # the widest first, so that the struct has no gaps
    arrays: tuple[Variable, ...]
    scratch: tuple[Variable, ...]
    local: tuple[Variable, ...]


def parse(text: str) -> tuple[Variable, ...]:
    """Parse a template's list of declarations, such as ``uint size, const float x[size]``."""
    variables = []
    for item in re.split(r",(?![^\[]*\])", text):
        if match := _VARIABLE.fullmatch(item):
            variables.append(Variable(match[2], match[3], match[4], bool(match[1])))
        elif item.strip():
            raise SyntaxError(f"{item.strip()!r} is not of the form [const] type name[[length]]")
    return tuple(variables)


class Declarations:
    """All that a template declares while it is rendered: types, scratch and kernels."""

    def __init__(self, real: str) -> None:
        self.dtypes = {
            **C_TYPES,
            "real": C_TYPES[real],
            "bits": C_TYPES["uint" if real == "float" else "ulong"],
            "uint128": UINT128,
            "soft_double": C_TYPES["double"],
        }
        self.scratch: dict[str, Variable] = {}
        self.constructors: dict[str, Function] = {}
        self.kernels: dict[str, Function] = {}
        self.callees: dict[str, Function] = {}  # kernels that only other kernels call
        self.epilogue = ""
        self.any_builtins = False  # whether a user's code calls functions of the driver's
        self.most_registers = 0  # or no limit

    def add_scratch(self, text: str) -> None:
        self.scratch.update((each.name, each) for each in parse(text))

    def add_record(self, name: str, fields: str | np.dtype[Any]) -> tuple[Variable, ...]:
        """Register the dtype of a struct in global memory, and return its fields."""
        if isinstance(fields, str):
            # Only the size matters to the host. This one is enough, whatever the padding.
            size = sum(-(-self.dtypes[each.type].itemsize // 16) * 16 for each in parse(fields))
            self.dtypes[name] = np.dtype(f"V{size}")
            return parse(fields)
        types = {each: type for type, each in reversed(self.dtypes.items())}
        self.dtypes[name] = fields
        return tuple(Variable(types[fields[each]], each, None) for each in fields.names or ())

    def function(
        self, name: str, takes: str, scratch: str = "", local: str = "", per: str = "chunk"
    ) -> Function:
        """Parse the attributes of a kernel's or a constructor's declaration."""
        used = tuple(self.scratch[each] for each in scratch.replace(",", " ").split())
        return Function(name, parse(takes), used, parse(local), {"chunk": False, "row": True}[per])

    def entry_points(self, one_launch: bool) -> dict[str, EntryPoint]:
        """Return the entry points by name: one for each kernel, or one that runs them all."""
        if one_launch and len(self.kernels) > 1:
            return {ALL_KERNELS: self._entry_point(ALL_KERNELS, tuple(self.kernels.values()))}
        return {name: self._entry_point(name, (each,)) for name, each in self.kernels.items()}

    def _entry_point(self, name: str, kernels: tuple[Function, ...]) -> EntryPoint:
        """Flatten some kernels' arguments, and their nested structs, into one OpenCL signature."""
        nested = [each for kernel in kernels for each in self._with_constructors(kernel, "")]
        arguments = [each.within(parent) for parent, function in nested for each in function.takes]
        from_host = _distinct([each for each in arguments if each.type not in self.constructors])
        numbers = [each for each in from_host if each.length is None]
        numbers.sort(key=lambda each: -self.dtypes[each.type].itemsize)
        arrays = tuple(each for each in from_host if each.length is not None)
        scratch = _distinct([each for _, function in nested for each in function.scratch])
        local = _distinct([each for _, function in nested for each in function.local])
        return EntryPoint(name, kernels, tuple(numbers), arrays, scratch, local)

    def _with_constructors(self, function: Function, parent: str) -> Iterator[tuple[str, Function]]:
        """Yield the signatures of a kernel and of its struct arguments, with dotted paths."""
        yield parent, function
        for each in function.takes:
            if each.type in self.constructors:
                constructor = self.constructors[each.type]
                yield from self._with_constructors(constructor, f"{parent}{each.name}.")


def _distinct(variables: Sequence[Variable]) -> tuple[Variable, ...]:
    """Drop the variables whose names repeat. Those of one name must have one type."""
    by_name: dict[str, Variable] = {}
    for x in variables:
        if by_name.setdefault(x.name, x).type != x.type:
            raise TypeError(f"{x.name} is declared as {by_name[x.name].type} and {x.type}")
    return tuple(by_name.values())

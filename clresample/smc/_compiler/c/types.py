"""The types of C that the IR can hold, and C's rules for literals and mixed arithmetic."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from typing import NamedTuple

from pycparser import c_ast

from ..ir.folding import constant
from ..ir.nodes import BITS, FLOATS, Constant
from .names import Program

_NAMED = {
    **{name: name for name in ("bool", "uint", "ulong", "float", "double", "void")},
    **{"": "int", "unsigned": "uint", "long": "long", "long unsigned": "ulong", "_Bool": "bool"},
    **{"size_t": "ulong", "ptrdiff_t": "long"},
}
FLOAT_LITERAL = re.compile(
    r"(?:\d+\.\d*|\.\d+)(?:[eE][-+]?\d+)?|\d+[eE][-+]?\d+|0[xX][\da-fA-F.]+[pP][-+]?\d+"
)


class Unsupported(Exception):
    """Raised for code that the IR cannot hold, or that is not valid C.

    The snippet then goes to the driver as the user wrote it. The argument completes a sentence that
    begins with the line, as "uses goto" does.
    """


class Type(NamedTuple):
    """A C type: a scalar, an array of scalars, or a pointer to either."""

    scalar: str
    shape: tuple[int | None, ...] = ()  # None for a length that is left open
    is_pointer: bool = False  # to that shape
    is_const: bool = False  # whether its elements are const


def type_of(
    node: c_ast.Node, program: Program, real: str, length: Callable[[c_ast.Node], int]
) -> Type:
    """Return the type that a declarator gives. `length` evaluates the length of an array."""
    if isinstance(node, c_ast.Enum):
        return Type("int")
    if isinstance(node, c_ast.IdentifierType):
        if node in program.symbols:
            return type_of(program.symbols[node].node, program, real, length)
        name = " ".join(sorted(set(node.names) - {"int", "signed"}))
        if (name not in _NAMED and name != "real") or node.names.count("long") > 1:
            raise Unsupported(f"uses the type {' '.join(node.names)}")
        return Type(_NAMED.get(name, real))
    if isinstance(node, c_ast.Struct | c_ast.Union | c_ast.FuncDecl):
        raise Unsupported(f"uses a {type(node).__name__.lower().removesuffix('decl')}")
    inner = type_of(node.type, program, real, length)
    if isinstance(node, c_ast.TypeDecl):
        return inner._replace(is_const=inner.is_const or "const" in node.quals)
    if isinstance(node, c_ast.PtrDecl | c_ast.ArrayDecl) and inner.is_pointer:
        raise Unsupported("keeps pointers in memory")
    if isinstance(node, c_ast.ArrayDecl):
        return inner._replace(shape=(length(node.dim) if node.dim else None, *inner.shape))
    return inner._replace(is_pointer=True) if isinstance(node, c_ast.PtrDecl) else inner


def promoted(type: str) -> str:
    """Apply C's integer promotion."""
    return "int" if type == "bool" else type


def common_type(*types: str) -> str:
    """Apply the usual arithmetic conversions."""
    return max(map(promoted, types), key=lambda x: (x in FLOATS, BITS[x], x[0] == "u"))


def literal(text: str, real: str) -> Constant:
    """Parse a C literal. An unsuffixed 0.5 has the model's precision, and is not always double."""
    digits = text if FLOAT_LITERAL.fullmatch(text) else text[:-1] if text[-1] in "fF" else ""
    if FLOAT_LITERAL.fullmatch(digits):
        value = float.fromhex(digits) if "x" in digits.lower() else float(digits)
        return constant(real if digits == text else "float", value)
    if re.fullmatch(r"'(?:[ -~]|\\[nt0\\'])'", text):
        return constant("int", ord(ast.literal_eval(text)))
    integer = re.fullmatch(r"(0x[\da-f]+|0b[01]+|0[0-7]*|[1-9]\d*)(u?l?|lu)", text.lower())
    if integer:
        digits, suffix = integer.groups()
        number, decimal = int(digits, 8 if re.match(r"0\d", digits) else 0), digits[0] != "0"
        for type in "int", "uint", "long", "ulong":
            unsigned = type[0] == "u"
            allowed = unsigned if "u" in suffix else not (unsigned and decimal)
            wide = BITS[type] == 64 or "l" not in suffix
            if allowed and wide and number < 2 ** (BITS[type] - (not unsigned)):
                return constant(type, number)
    raise Unsupported(f"has the literal {text}")

"""Writes snippets out as the user's own tokens, for the driver to compile one particle at a time.

This takes all of OpenCL C, and is the reference for the form. It changes only what the tree has
shown to be the model's: states get their index, subscripts a check, and calls the particle's
context.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from pycparser import c_ast

from ..c import opencl
from ..c.names import (
    Function,
    Primitive,
    Program,
    Symbol,
    arguments_of,
    parameters_of,
    split_subscripts,
)
from ..c.syntax import SNIPPET
from ..c.tokens import closing_bracket
from ..c.types import FLOAT_LITERAL, Unsupported, type_of
from ..description import RETURNING, Place, written_by
from ..faults import Kind, Site, Sites, code_of

_CONTEXT = "clr_Context *clr_context"
_QUALIFIERS = {"small": "global const", "large": "global const", "inputs": "global const"}
_QUALIFIERS |= {"y": "global const", "drawn": "global"}


class _Pointee(NamedTuple):
    """What a pointer points to. OpenCL C has no pointer that can point to any address space."""

    qualifier: str = ""  # for a space other than the private one
    type: str = ""  # if it is known, and matters


class _Variant(NamedTuple):
    """A function, for the pointers that one of its calls passes."""

    function: Function
    pointees: tuple[_Pointee, ...]


def write(program: Program, snippets: Iterable[str], real: str, sites: Sites) -> str:
    """Return the preamble, the functions that the snippets call, and the snippets."""
    file = _File(program, real, sites)
    preamble, bodies = _Text(file, program, at_file_scope=True), []
    end = next(k for k, word in enumerate(program.unit.words) if word.startswith(SNIPPET)) - 1
    for node in program.unit.tree.ext:
        if not isinstance(node, c_ast.FuncDef):
            preamble.visit(node)
        elif not node.decl.name.startswith(SNIPPET):
            preamble.erase(node)
    for name in snippets:
        bodies.append(_Text(file, program).snippet(name))
    headings: list[str] = []
    while len(headings) < len(file.variants):  # a function may call more
        variant = list(file.variants)[len(headings)]
        texts = [
            _Text(file, variant.function.program).function(variant, each)
            for each in variant.function.definitions
        ]
        headings.append("".join(f"{heading};\n" for heading, _ in texts))
        bodies += [heading + body for heading, body in texts]
    given = {x.name for each in program.functions.values() for x in each.sees if x.name.isupper()}
    freed = "".join(f"#undef {name}\n" for name in sorted(given))
    reserved = [name for name in opencl.LATER_KEYWORDS if name in program.unit.words]
    renamed = "".join(f"#define {name} clr_user_{name}\n" for name in reserved)
    return renamed + "\n".join([preamble.joined(0, end), freed, *headings, *bodies])


class _File:
    def __init__(self, program: Program, real: str, sites: Sites) -> None:
        self.program, self.real, self.sites = program, real, sites
        self.variants: dict[_Variant, str] = {}
        words = set(program.unit.words)
        # With these types a call of `sin` may want other than the library's, which takes a real.
        self.has_doubles = "double" in words and real != "double"
        self.drivers = (
            self.has_doubles or "half" in words or any(map(opencl.VECTOR_TYPE.search, words))
        )

    def name_of(self, variant: _Variant) -> str:
        owner = "user" if variant.function.program is self.program else "library"
        name = f"clr_{owner}{len(self.variants)}_{variant.function.name}"
        return self.variants.setdefault(variant, name)


class _Text:
    """Edits the tokens of one function, or those of the preamble that lie outside functions."""

    def __init__(self, file: _File, program: Program, at_file_scope: bool = False) -> None:
        self._file, self._program, self._words = file, program, program.unit.words
        self._at_file_scope = at_file_scope  # where there is no particle to have a fault
        self._edited: dict[int, str] = {}
        self._pointees: dict[Symbol, _Pointee] = {}

    def _at(self, k: int) -> str:
        word = self._words[k]
        single = self._file.real == "float" and FLOAT_LITERAL.fullmatch(word)
        return self._edited.get(k, word + "f" if single else word)

    def joined(self, begin: int, end: int) -> str:
        parts, position = [], None
        for k in range(begin, end):
            own = self._program.unit.tokens[k].position
            if self._at(k) and own != position:
                file = "traced" if own.traced else own.snippet
                parts.append(f'\n#line {max(own.line, 1)} "{file}"\n')
                position = own
            parts.append(self._at(k))
        return " ".join(parts)

    def _name_index(self, declaration: c_ast.Node) -> int:
        while not isinstance(declaration, c_ast.TypeDecl):
            declaration = declaration.type
        return self._program.unit.index(declaration)

    def _start(self, k: int, stops: str = ";}") -> int:
        """Go back to the first token of a declaration."""
        depth = 0
        while k and (depth or self._words[k - 1] not in stops):
            k -= 1
            depth += (self._words[k] == ")") - (self._words[k] == "(" and depth > 0)
        return k

    def _extent(self, node: c_ast.FuncDef) -> tuple[int, int, int]:
        """Return where a function and its body begin, and where they end."""
        name = self._name_index(node.decl)
        body = self._words.index("{", closing_bracket(self._words, self._words.index("(", name)))
        return self._start(name), body, closing_bracket(self._words, body) + 1

    def erase(self, node: c_ast.FuncDef) -> None:
        begin, _, end = self._extent(node)
        self._edited.update(dict.fromkeys(range(begin, end), ""))

    def _declarations(self, function: Function, written: str) -> str:
        seen = {each.name: each.place for each in function.sees if each.place}
        return " ".join(_declaration(name, seen[name], written) for name in sorted(seen))

    def snippet(self, name: str) -> str:
        function = self._program.functions[SNIPPET + name]
        _, body, end = self._extent(function.definitions[0])
        self.visit(function.definitions[0].body)
        written = written_by(name)
        arrays = ", ".join(
            f"{'' if each == written else 'const '}real *clr_{each}"
            for each in ("x", "previous", "s")
        )
        type, last = ("real", "return clr_nan();") if name in RETURNING else ("void", "")
        return (
            f"\nstatic {type} {SNIPPET}{name}({_CONTEXT}, {arrays}, global real *clr_drawn)"
            f" {{ {self._declarations(function, written)} {self.joined(body, end)} {last} }}"
        )

    def function(self, variant: _Variant, node: c_ast.FuncDef) -> tuple[str, str]:
        """Return its heading and its body."""
        (begin, body, end), name = self._extent(node), self._name_index(node.decl)
        parameters, opener = parameters_of(node.decl.type), self._words.index("(", name)
        ours = self._program is not self._file.program
        self._edited[name] = self._file.name_of(variant)
        self._edited[opener] = (
            f"({_CONTEXT}{', uint clr_call' if ours else ''}{',' if parameters else ''}"
        )
        if not parameters and self._words[opener + 1] == "void":
            self._edited[opener + 1] = ""
        unwanted = {"static", "inline", "extern", "kernel", "__kernel"}
        self._edited.update((k, "") for k in range(begin, name) if self._words[k] in unwanted)
        for parameter, pointee in zip(parameters, variant.pointees, strict=False):
            self._point(parameter, pointee)
            if pointee.type:
                self._edited[
                    self._words.index("real", self._start(self._name_index(parameter), "(,"))
                ] = pointee.type
        self.visit(node.body)
        declarations = self._declarations(variant.function, "")
        return (
            f"\nstatic {self.joined(begin, body)}",
            f"{{ {declarations} {self.joined(body, end)} }}",
        )

    def _written_space(self, declaration: c_ast.Decl, stops: str) -> str:
        name = self._name_index(declaration)
        spaces = [opencl.SPACES.get(x) for x in self._words[self._start(name, stops) : name]]
        return next(filter(None, spaces), "")

    def _point(self, declaration: c_ast.Decl, pointee: _Pointee) -> None:
        """Give a pointer that names no address space that of what it points to."""
        symbol, k = self._program.symbols[declaration], self._name_index(declaration)
        if self._written_space(declaration, "(," if symbol.is_parameter else ";{}("):
            return
        self._pointees[symbol] = pointee
        while self._words[k - 1] in ("*", "(", "const", "restrict"):
            k -= 1
        if pointee.qualifier and self._words[k - 1] != ",":
            self._edited[k] = f"{pointee.qualifier} {self._at(k)}"

    def _pointee(self, node: c_ast.Node) -> _Pointee | None:
        """Return None for what is no pointer, or is not known to be one."""
        match node:
            case c_ast.UnaryOp(op="&") | c_ast.ArrayRef():
                root, subscripts = split_subscripts(
                    node.expr if isinstance(node, c_ast.UnaryOp) else node
                )
                symbol = self._program.symbols.get(root)
                if isinstance(node, c_ast.UnaryOp) and subscripts:
                    return self._pointee(root)
                return self._pointee(root) if symbol and len(subscripts) < _rank(symbol) else None
            case c_ast.BinaryOp(op="+" | "-"):
                return self._pointee(node.left) or self._pointee(node.right)
            case c_ast.TernaryOp():
                return self._pointee(node.iftrue)
            case c_ast.CompoundLiteral():
                return _Pointee("", self._scalar_type(node.type))
        symbol = self._program.symbols.get(node)
        if symbol and symbol.place:
            return (
                _Pointee(_QUALIFIERS.get(symbol.place.buffer, "")) if symbol.place.shape else None
            )
        if not symbol or not symbol.node or not _rank(symbol):
            return None
        space = self._written_space(symbol.node, "(," if symbol.is_parameter else ";{}(")
        inherited = self._pointees.get(symbol, _Pointee())
        qualifier = inherited.qualifier or ("" if space == "private" else space)
        return _Pointee(qualifier, inherited.type or self._scalar_type(symbol.node.type))

    def _scalar_type(self, node: c_ast.Node) -> str:
        try:
            return type_of(node, self._program, self._file.real, lambda _: 1).scalar
        except Unsupported:
            return ""

    def visit(self, node: c_ast.Node, addressed: bool = False) -> None:
        symbol = self._program.symbols.get(node)
        if isinstance(node, c_ast.ArrayRef):
            root, subscripts = split_subscripts(node)
            for each in root, *subscripts:
                self.visit(each)
            self._check_subscripts(root, len(subscripts), addressed)
            return
        for child in node:
            self.visit(child, isinstance(node, c_ast.UnaryOp) and node.op == "&")
        if isinstance(node, c_ast.FuncCall):
            self._call(node)
        elif isinstance(node, c_ast.CompoundLiteral) and isinstance(
            node.type.type, c_ast.ArrayDecl
        ):
            k = self._program.unit.index(
                node.type.type.type.type
            )  # clang gives it no address space
            self._edited[k] = f"private {self._at(k)}"
        elif isinstance(node, c_ast.Decl) and isinstance(node.type, c_ast.FuncDecl):
            self._edited[self._name_index(node)] = f"clr_unused_{node.name}"
        elif isinstance(node, c_ast.Decl) and isinstance(node.type, c_ast.PtrDecl) and node.init:
            self._point(node, (self._pointee(node.init) or _Pointee())._replace(type=""))
        elif isinstance(node, c_ast.ID) and symbol and symbol.place and _is_state(symbol.place):
            self._edited[self._program.unit.index(node)] = (
                f"clr_{symbol.place.buffer}[{symbol.place.offset}]"
            )
        elif isinstance(node, c_ast.ID) and not symbol and node.name in opencl.CONSTANTS:
            type, value = opencl.CONSTANTS[node.name]
            if (type, self._file.real) == ("real", "float") and not self._file.has_doubles:
                self._edited[self._program.unit.index(node)] = f"{value!r}f"

    def _check_subscripts(self, root: c_ast.Node, count: int, addressed: bool) -> None:
        symbol, unit = self._program.symbols.get(root), self._program.unit
        if not symbol or self._at_file_scope:
            return
        lengths: list[int | None] = []
        if symbol.place:
            lengths += symbol.place.shape if count > 1 else [math.prod(symbol.place.shape)]
        elif symbol.node and not symbol.is_parameter:
            declarator = symbol.node.type
            while isinstance(declarator, c_ast.ArrayDecl):
                lengths.append(None)
                declarator = declarator.type
        opener, name = unit.index(root) + 1, self._words[unit.index(root)]
        for axis, length in enumerate(lengths[:count]):
            while self._words[opener] == ")":
                opener += 1
            end, last = closing_bracket(self._words, opener), axis + 1 == count
            site = Site(unit.position(root), name, length, axis if len(lengths) > 1 else None)
            row = name + "[0]" * axis
            size = f"sizeof({row}) / sizeof({row}[0])" if length is None else length
            room = f"{size} + 1" if addressed else size
            code = self._file.sites.code(Kind.SUBSCRIPT, site)
            before, after = "[", "]"
            if symbol.place:  # it is flat
                stride = math.prod(symbol.place.shape[axis + 1 :]) if count > 1 else 1
                before, after = "+" if axis else "[", f" * {stride}{']' if last else ''}"
            self._edited[opener] = f"{before} clr_index(("
            self._edited[end] = f"), {room}, clr_context, {code}u){after}"
            opener = end + 1

    def _call(self, node: c_ast.FuncCall) -> None:
        callee, file, arguments = self._program.callees.get(node), self._file, arguments_of(node)
        if not isinstance(node.name, c_ast.ID):
            return
        k, name, ours = (
            self._program.unit.index(node.name),
            node.name.name,
            self._program is not file.program,
        )
        opener = self._words.index("(", k)
        if isinstance(callee, Function) and callee.program is file.program:
            pointees = [(self._pointee(x) or _Pointee())._replace(type="") for x in arguments]
            self._pass_context(k, opener, _Variant(callee, tuple(pointees)), "clr_context")
        elif (
            not ours
            and file.drivers
            and name in (*opencl.FLOAT_FUNCTIONS, "abs")
            and name not in ("exp", "log")
        ):
            return
        elif isinstance(callee, Function):
            kind = Kind.DRAW if callee.draws else Kind.DENSITY
            call = "clr_call" if ours else f"{code_of(kind, file.program.sites[node])}u"
            pointees = [self._pointee(each) or _Pointee() for each in arguments]
            self._pass_context(k, opener, _Variant(callee, tuple(pointees)), f"clr_context, {call}")
        elif callee == Primitive("require"):
            end = closing_bracket(self._words, opener)
            self._edited.update(
                {end - 3: str(self._program.rules[node][0]), end - 2: "", end - 1: ""}
            )
            self._edited[opener] = "(clr_context, clr_call,"
        elif callee and callee.name.startswith(("draw_", "reserve")):
            self._edited[opener] = "(clr_context, clr_call,"
        elif callee or name == "abs":
            self._edited[k] = f"clr_{callee.name if callee else name}"

    def _pass_context(self, name: int, opener: int, variant: _Variant, context: str) -> None:
        self._edited[name] = self._file.name_of(variant)
        self._edited[opener] = f"({context}{',' if variant.pointees else ''}"


def _is_state(place: Place) -> bool:
    """Whether it is one number that a snippet may assign to."""
    return place.buffer in ("x", "drawn") and not place.shape


def _rank(symbol: Symbol) -> int:
    """Count the subscripts that a variable of the user's takes."""
    rank, declarator = 0, getattr(symbol.node, "type", None)
    while isinstance(declarator, c_ast.ArrayDecl | c_ast.PtrDecl):
        rank, declarator = rank + 1, declarator.type
    return rank


def _declaration(name: str, place: Place, written: str) -> str:
    buffer, offset, shape = place
    if buffer in ("t", "missing", "substep"):
        owner = "clr_context->" if buffer == "substep" else "clr_context->step."
        return f"const {'bool' if buffer == 'missing' else 'int'} {name} = {owner}{buffer};"
    if buffer in ("x", "previous", "s", "drawn"):
        qualifier = _QUALIFIERS.get(buffer, "" if buffer == written else "const")
        if shape:
            return f"{qualifier} real *const {name} = clr_{buffer} + {offset};"
        return "" if _is_state(place) else f"const real {name} = clr_{buffer}[{offset}];"
    if buffer == "particle":
        start = f"clr_context->columns + {offset}"
        return (
            f"const real *const {name} = {start};" if shape else f"const real {name} = *({start});"
        )
    if shape:
        return f"global const real *const {name} = clr_context->step.{buffer} + {offset};"
    return f"const real {name} = clr_context->step.{buffer}[{offset}];"

"""Writes snippets out as the user's own tokens, for the driver to compile one particle at a time.

This backend takes all of OpenCL C, and is the reference for the code that goes through the IR. It
changes only the tokens that name resolution has tied to the model: states get their index,
subscripts a check, and calls the particle's context.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from pycparser import c_ast

from ..c import names, opencl
from ..c.names import Function, Primitive, Program, Symbol, split_subscripts
from ..c.syntax import SNIPPET
from ..c.tokens import closing_bracket
from ..c.types import FLOAT_LITERAL, Unsupported, type_of
from ..description import RETURNING, Place, written_by
from ..faults import Kind, Site, Sites, code_of

_CONTEXT = "clr_Context *clr_context"
_QUALIFIERS = {"small": "global const", "large": "global const", "inputs": "global const"}
_QUALIFIERS |= {"y": "global const", "drawn": "global"}


class _Pointee(NamedTuple):
    """The address space and type that a pointer points to, which OpenCL C has to spell out."""

    qualifier: str = ""  # for a space other than the private one
    type: str = ""  # if it is known, and matters


class _Version(NamedTuple):
    """A function, specialised for the address spaces and types of the pointers in a call."""

    function: Function
    pointees: tuple[_Pointee, ...]


def write(program: Program, snippets: Iterable[str], real: str, sites: Sites) -> str:
    """Emit a model's C as the user wrote it, with minimal edits, for code that the IR cannot hold.

    Return the preamble, the functions that the snippets call, and the snippets.
    """
    file = _File(program, real, sites)
    preamble, bodies = _Editor(file, program, at_file_scope=True), []
    end = next(k for k, word in enumerate(program.unit.words) if word.startswith(SNIPPET)) - 1
    for node in program.unit.tree.ext:
        if not isinstance(node, c_ast.FuncDef):
            preamble.visit(node)
        elif not node.decl.name.startswith(SNIPPET):
            preamble.erase(node)
    for name in snippets:
        bodies.append(_Editor(file, program).snippet(name))
    headings: list[str] = []
    while len(headings) < len(file.versions):  # a function may call more
        version = list(file.versions)[len(headings)]
        function = version.function
        texts = [_Editor(file, function.program).function(version, x) for x in function.definitions]
        headings.append("".join(f"{heading};\n" for heading, _ in texts))
        bodies += [heading + body for heading, body in texts]
    used = {x.name for each in program.functions.values() for x in each.model_symbols}
    freed = "".join(f"#undef {name}\n" for name in sorted(used) if name.isupper())
    reserved = [name for name in opencl.LATER_KEYWORDS if name in program.unit.words]
    renamed = "".join(f"#define {name} clr_user_{name}\n" for name in reserved)
    return renamed + "\n".join([preamble.joined(0, end), freed, *headings, *bodies])


class _File:
    """The state of the C file being written: the function specialisations that it must define."""

    def __init__(self, program: Program, real: str, sites: Sites) -> None:
        self.program, self.real, self.sites = program, real, sites
        self.versions: dict[_Version, str] = {}
        words = set(program.unit.words)
        # With these types a call of `sin` may want other than the library's, which takes a real.
        self.has_doubles = "double" in words and real != "double"
        has_vectors = any(map(opencl.VECTOR_TYPE.search, words))
        self.prefers_builtins = self.has_doubles or has_vectors or "half" in words

    def name_of(self, version: _Version) -> str:
        """Return the C name of a specialised function, and queue its definition to be written."""
        owner = "user" if version.function.program is self.program else "library"
        name = f"clr_{owner}{len(self.versions)}_{version.function.name}"
        return self.versions.setdefault(version, name)


class _Editor:
    """Rewrites a user's C, token by token, into valid OpenCL C.

    One editor handles one function, or the part of the preamble that lies outside functions.
    """

    def __init__(self, file: _File, program: Program, at_file_scope: bool = False) -> None:
        self._file, self._program, self._words = file, program, program.unit.words
        self._at_file_scope = at_file_scope  # where there is no particle to have a fault
        self._in_library = program is not file.program
        self._edited: dict[int, str] = {}  # the replacement of a token, by its number
        self._pointees: dict[Symbol, _Pointee] = {}

    def _at(self, k: int) -> str:
        """Return the output text of token `k`. In float32 a real literal gets the suffix f."""
        word = self._words[k]
        single = self._file.real == "float" and FLOAT_LITERAL.fullmatch(word)
        return self._edited.get(k, word + "f" if single else word)

    def joined(self, begin: int, end: int) -> str:
        """Return the text of a range of tokens, with #line directives for the driver's errors."""
        parts, position = [], None
        for k in range(begin, end):
            token_position = self._program.unit.tokens[k].position
            if self._at(k) and token_position != position:
                file = "traced" if token_position.traced else token_position.snippet
                parts.append(f'\n#line {max(token_position.line, 1)} "{file}"\n')
                position = token_position
            parts.append(self._at(k))
        return " ".join(parts)

    def _name_index(self, declaration: c_ast.Node) -> int:
        """Return the index of the token that is the declared name in a C declaration."""
        while not isinstance(declaration, c_ast.TypeDecl):
            declaration = declaration.type
        return self._program.unit.index(declaration)

    def _start(self, k: int, stops: str = ";}") -> int:
        """Scan back from token `k` to the start of its declaration, just after one of `stops`."""
        depth = 0
        while k and (depth or self._words[k - 1] not in stops):
            k -= 1
            depth += (self._words[k] == ")") - (self._words[k] == "(" and depth > 0)
        return k

    def _extent(self, node: c_ast.FuncDef) -> tuple[int, int, int]:
        """Return the token numbers of a function's start, its body's start, and its end."""
        name = self._name_index(node.decl)
        body = self._words.index("{", closing_bracket(self._words, self._words.index("(", name)))
        return self._start(name), body, closing_bracket(self._words, body) + 1

    def erase(self, node: c_ast.FuncDef) -> None:
        """Remove a function's definition from the text."""
        begin, _, end = self._extent(node)
        self._edited.update(dict.fromkeys(range(begin, end), ""))

    def _declarations(self, function: Function, written: str) -> str:
        """Return C declarations for the states, parameters and inputs that a function refers to."""
        seen = {each.name: each.place for each in function.model_symbols if each.place}
        return " ".join(_declaration(name, seen[name], written) for name in sorted(seen))

    def snippet(self, name: str) -> str:
        """Return the C function that wraps the named part of a model, such as its transition."""
        function = self._program.functions[SNIPPET + name]
        _, body, end = self._extent(function.definitions[0])
        self.visit(function.definitions[0].body)
        written = written_by(name)
        const = {x: "" if x == written else "const " for x in ("x", "previous", "s")}
        arrays = ", ".join(f"{qualifier}real *clr_{x}" for x, qualifier in const.items())
        type, last = ("real", "return clr_nan();") if name in RETURNING else ("void", "")
        return (
            f"\nstatic {type} {SNIPPET}{name}({_CONTEXT}, {arrays}, global real *clr_drawn)"
            f" {{ {self._declarations(function, written)} {self.joined(body, end)} {last} }}"
        )

    def function(self, version: _Version, node: c_ast.FuncDef) -> tuple[str, str]:
        """Return the C signature and body of a function, specialised for its pointers' types."""
        (begin, body, end), name = self._extent(node), self._name_index(node.decl)
        parameters, opener = names.parameters_of(node.decl.type), self._words.index("(", name)
        call = ", uint clr_call" if self._in_library else ""
        self._edited[name] = self._file.name_of(version)
        self._edited[opener] = f"({_CONTEXT}{call}{',' if parameters else ''}"
        if not parameters and self._words[opener + 1] == "void":
            self._edited[opener + 1] = ""
        unwanted = {"static", "inline", "extern", "kernel", "__kernel"}
        self._edited.update((k, "") for k in range(begin, name) if self._words[k] in unwanted)
        for parameter, pointee in zip(parameters, version.pointees, strict=False):
            self._qualify_pointer(parameter, pointee)
            if pointee.type:
                start = self._start(self._name_index(parameter), "(,")
                self._edited[self._words.index("real", start)] = pointee.type
        self.visit(node.body)
        declarations = self._declarations(version.function, "")
        heading = f"\nstatic {self.joined(begin, body)}"
        return heading, f"{{ {declarations} {self.joined(body, end)} }}"

    def _written_space(self, declaration: c_ast.Decl, stops: str) -> str:
        """Return the address space that a declaration spells out, or "" if it has none."""
        name = self._name_index(declaration)
        spaces = [opencl.SPACES.get(x) for x in self._words[self._start(name, stops) : name]]
        return next(filter(None, spaces), "")

    def _qualify_pointer(self, declaration: c_ast.Decl, pointee: _Pointee) -> None:
        """Give a pointer the address space of its pointee, unless its declaration names one."""
        symbol, k = self._program.symbols[declaration], self._name_index(declaration)
        if self._written_space(declaration, "(," if symbol.is_parameter else ";{}("):
            return
        self._pointees[symbol] = pointee
        while self._words[k - 1] in ("*", "(", "const", "restrict"):
            k -= 1
        if pointee.qualifier and self._words[k - 1] != ",":
            self._edited[k] = f"{pointee.qualifier} {self._at(k)}"

    def _pointee(self, node: c_ast.Node) -> _Pointee | None:
        """Return what an expression points to, or None if it is not known to be a pointer."""
        match node:
            case c_ast.UnaryOp(op="&") | c_ast.ArrayRef():
                operand = node.expr if isinstance(node, c_ast.UnaryOp) else node
                root, subscripts = split_subscripts(operand)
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
            buffer, _, shape = symbol.place
            return _Pointee(_QUALIFIERS.get(buffer, "")) if shape else None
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
        """Rewrite the tokens of a syntax subtree.

        `addressed` says whether it is the operand of &.
        """
        symbol = self._program.symbols.get(node)
        if isinstance(node, c_ast.ArrayRef):
            root, subscripts = split_subscripts(node)
            for each in root, *subscripts:
                self.visit(each)
            self._check_subscripts(root, len(subscripts), addressed)
            return
        for child in node:
            self.visit(child, isinstance(node, c_ast.UnaryOp) and node.op == "&")
        index = self._program.unit.index
        match node:
            case c_ast.FuncCall():
                self._call(node)
            case c_ast.CompoundLiteral() if isinstance(node.type.type, c_ast.ArrayDecl):
                k = index(node.type.type.type.type)
                self._edited[k] = f"private {self._at(k)}"  # clang gives it no address space
            case c_ast.Decl(type=c_ast.FuncDecl()):
                self._edited[self._name_index(node)] = f"clr_unused_{node.name}"
            case c_ast.Decl(type=c_ast.PtrDecl()) if node.init:
                self._qualify_pointer(
                    node, (self._pointee(node.init) or _Pointee())._replace(type="")
                )
            case c_ast.ID() if symbol and symbol.place and _is_state(symbol.place):
                self._edited[index(node)] = f"clr_{symbol.place.buffer}[{symbol.place.offset}]"
            case c_ast.ID() if not symbol and node.name in opencl.CONSTANTS:
                type, value = opencl.CONSTANTS[node.name]
                if (type, self._file.real) == ("real", "float") and not self._file.has_doubles:
                    self._edited[index(node)] = f"{value!r}f"

    def _check_subscripts(self, root: c_ast.Node, count: int, addressed: bool) -> None:
        """Wrap the `count` subscripts of an array in bounds checks, where its length is known.

        The model's arrays are flat, so their subscripts are also merged into one.
        """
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
        """Rewrite a C call to name the resolved function, and pass the implicit arguments."""
        callee, file, arguments = (
            self._program.callees.get(node),
            self._file,
            names.arguments_of(node),
        )
        if not isinstance(node.name, c_ast.ID):
            return
        k, name = self._program.unit.index(node.name), node.name.name
        has_builtin = name in (*opencl.FLOAT_FUNCTIONS, "abs") and name not in ("exp", "log")
        opener = self._words.index("(", k)
        if isinstance(callee, Function) and callee.program is file.program:
            pointees = [(self._pointee(x) or _Pointee())._replace(type="") for x in arguments]
            self._pass_context(k, opener, _Version(callee, tuple(pointees)), "clr_context")
        elif has_builtin and file.prefers_builtins and not self._in_library:
            return
        elif isinstance(callee, Function):
            kind = callee.fault_kind
            call = "clr_call" if self._in_library else f"{code_of(kind, file.program.sites[node])}u"
            pointees = [self._pointee(each) or _Pointee() for each in arguments]
            self._pass_context(k, opener, _Version(callee, tuple(pointees)), f"clr_context, {call}")
        elif callee == Primitive("require"):
            end = closing_bracket(self._words, opener)
            rule = str(self._program.rules[node][0])
            self._edited |= {end - 3: rule, end - 2: "", end - 1: ""}
            self._edited[opener] = "(clr_context, clr_call,"
        elif callee and callee.name.startswith(("draw_", "reserve")):
            self._edited[opener] = "(clr_context, clr_call,"
        elif callee or name == "abs":
            self._edited[k] = f"clr_{callee.name if callee else name}"

    def _pass_context(self, name: int, opener: int, version: _Version, context: str) -> None:
        """Rewrite a C call to name a specialised function, with `context` as first arguments."""
        self._edited[name] = self._file.name_of(version)
        self._edited[opener] = f"({context}{',' if version.pointees else ''}"


def _is_state(place: Place) -> bool:
    """Whether a model's name is an assignable scalar: a state or a simulated observation."""
    return place.buffer in ("x", "drawn") and not place.shape


def _rank(symbol: Symbol) -> int:
    """Return the number of array or pointer dimensions of a variable that the user has declared."""
    rank, declarator = 0, getattr(symbol.node, "type", None)
    while isinstance(declarator, c_ast.ArrayDecl | c_ast.PtrDecl):
        rank, declarator = rank + 1, declarator.type
    return rank


def _declaration(name: str, place: Place, written: str) -> str:
    """Return the C declaration that makes a state, parameter or input visible by its name.

    Only the names in the buffer `written` are writable.
    """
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
        if shape:
            return f"const real *const {name} = {start};"
        return f"const real {name} = *({start});"
    index = f"clr_context->row + {offset}" if buffer == "inputs" else offset
    if shape:
        return f"global const real *const {name} = clr_context->step.{buffer} + {index};"
    return f"const real {name} = clr_context->step.{buffer}[{index}];"

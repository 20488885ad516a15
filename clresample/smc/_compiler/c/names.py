"""Name resolution: finds what each name means by the scopes of C, and refuses unknown names."""

from __future__ import annotations

import functools
import math
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pycparser import c_ast

from ...._runtime.templates import KERNELS
from ..description import (
    CLOCK,
    PREVIOUS,
    RETURNING,
    TERMS,
    Description,
    Place,
    lay_out,
    may_draw,
    visible_names,
)
from ..faults import Kind, Rule, Site, Sites
from ..ir.operations import FUNCTIONS
from . import advice, opencl
from .syntax import SNIPPET, TranslationUnit
from .tokens import ALWAYS_LIBRARY_CALLS, LIBRARY_PREFIX, tokens_of

# The IR's functions that a snippet may call by name, with their arities. The library calls the
# others with clr_ in front.
PRIMITIVES = {
    name: op.arity
    for name, op in FUNCTIONS.items()
    if name in opencl.FLOAT_FUNCTIONS or name == "wrap_angle"
}
_AFTER_THE_STEP = "log_likelihood", "log_transition", "observe", "statistics"
_GIVE_TERMS = "log_likelihood must set terms[u] to the log density of each unit u, and not return."


@dataclass(eq=False)
class Symbol:
    """An entry in the symbol table: a variable, typedef or enumerator, or a name of the model.

    Those declared in C have a `node`. The model's states, parameters and inputs have a `place`.
    """

    name: str
    node: c_ast.Node | None = None  # its declaration
    place: Place | None = None
    is_parameter: bool = False  # of a function
    file_scope: bool = False
    addressed: bool = False  # whether & is ever applied to it
    follows: Symbol | None = None  # the enumerator before it


@dataclass(eq=False)
class Function:
    """A C function in the symbol table, with the functions that it calls and the names it uses."""

    name: str
    program: Program
    definitions: list[c_ast.FuncDef] = field(default_factory=list)  # several if it is overloaded
    model_symbols: set[Symbol] = field(default_factory=set)  # the model's names that it uses
    calls: dict[Function, c_ast.FuncCall] = field(default_factory=dict)  # each callee's first call
    draws_itself: bool = False

    @property
    def parameters(self) -> list[c_ast.Decl]:
        return parameters_of(self.definitions[0].decl.type)

    @property
    def usage(self) -> str:
        """How a call is written, with the parameters' names, for error messages."""
        return f"{self.name.split('__')[0]}({', '.join(each.name for each in self.parameters)})"

    def reachable(self) -> Iterator[Function]:
        """Yield this function, and every function that it may call, directly or not."""
        seen, pending = {self}, [self]
        while pending:
            function = pending.pop()
            yield function
            pending += [each for each in function.calls if each not in seen]
            seen.update(function.calls)

    @functools.cached_property
    def draws(self) -> bool:
        """Whether a call of this function may make a random draw."""
        return any(each.draws_itself for each in self.reachable())

    @property
    def fault_kind(self) -> Kind:
        """The kind of fault that a bad argument to this library function is.

        The result of a draw, or of a function that fills an array, may well become a state.
        """
        fills = any(isinstance(each.type, c_ast.PtrDecl) for each in self.parameters)
        return Kind.DRAW if self.draws or fills else Kind.DENSITY


class Primitive(NamedTuple):
    """A compiler intrinsic: a function that the compiler implements, with no definition in C."""

    name: str


class Program:
    """A translation unit whose names have been resolved.

    A name that is in neither `symbols` nor `callees` is one of the driver's built-ins.
    """

    def __init__(self, unit: TranslationUnit) -> None:
        self.unit = unit
        self.symbols: dict[c_ast.Node, Symbol] = {}  # for names and their declarations
        self.callees: dict[c_ast.FuncCall, Function | Primitive] = {}
        self.functions: dict[str, Function] = {}
        self.sites: dict[c_ast.FuncCall, int] = {}  # of a model's calls of the library
        self.draw_sites = 0  # they have the lowest numbers
        self.rules: dict[c_ast.FuncCall, tuple[int, Rule]] = {}  # the library's, numbered
        self.warnings: list[str] = []


def parameters_of(declarator: c_ast.FuncDecl) -> list[c_ast.Decl]:
    listed = declarator.args.params if declarator.args else []
    return [each for each in listed if isinstance(each, c_ast.Decl)]


def arguments_of(call: c_ast.FuncCall) -> list[c_ast.Node]:
    return list(call.args.exprs) if call.args else []


@functools.cache
def library() -> Program:
    """Return the parsed C library of draws and densities, kernels/compiler/library.cl."""
    text = (KERNELS / "compiler/library.cl").read_text("utf-8")
    unit = TranslationUnit({"library": tokens_of("library", text)})
    return _Resolver(unit, None).program


@functools.cache
def _overloads() -> Mapping[str, Mapping[int, Function]]:
    """Return the library's public functions, by name and by their number of arguments."""
    overloads: dict[str, dict[int, Function]] = {}
    for name, function in library().functions.items():
        if "static" not in function.definitions[0].decl.storage:
            overloads.setdefault(name.split("__")[0], {})[len(function.parameters)] = function
    return overloads


def resolve(unit: TranslationUnit, description: Description, sites: Sites) -> Program:
    """Resolve the identifiers in a model's C, and number its calls of library functions.

    It raises a ValueError for an unknown name, or for a draw in a snippet that may not draw.
    """
    program = _Resolver(unit, description).program
    library_calls = {
        call: callee
        for call, callee in program.callees.items()
        if isinstance(callee, Function) and callee.program is library()
    }
    for call, callee in sorted(library_calls.items(), key=lambda each: not each[1].draws):
        name = callee.name.split("__")[0].removeprefix("clr_")
        program.sites[call] = sites.add(Site(unit.position(call), name))
        program.draw_sites += callee.draws
    for name, function in program.functions.items():
        if name.startswith(SNIPPET) and not may_draw(name.removeprefix(SNIPPET)):
            for callee, call in function.calls.items():
                if callee.draws:
                    complaint = "draws. Only the snippets that set x, and observe, may draw."
                    raise ValueError(unit.position(call).message(complaint))
    return program


class _Resolver:
    """Walks a syntax tree with C's scopes, and fills a `Program`. `_on_X` visits a node X."""

    def __init__(self, unit: TranslationUnit, description: Description | None) -> None:
        """Start to resolve a model's C, or the built-in library's if `description` is None."""
        self.program, self._unit, self._description = Program(unit), unit, description
        self._file: dict[str, Symbol] = {}
        self._scopes: ChainMap[str, Symbol] = ChainMap(self._file)
        self._function = Function("", self.program)
        self._snippet, self._returns = "", False
        for node in unit.tree.ext:
            if isinstance(node, c_ast.FuncDef):
                self._declare_function(node.decl).definitions.append(node)
        for node in unit.tree.ext:
            self._visit(node)

    def _refuse(self, node: c_ast.Node, complaint: str) -> ValueError:
        return ValueError(self._unit.position(node).message(complaint))

    def _visit(self, node: c_ast.Node | None) -> None:
        if node is not None:
            getattr(self, f"_on_{type(node).__name__}", self._visit_children)(node)

    def _visit_children(self, node: c_ast.Node) -> None:
        for child in node:
            self._visit(child)

    def _in_new_scope(self, node: c_ast.Node) -> None:
        self._scopes = self._scopes.new_child()
        self._visit_children(node)
        self._scopes = self._scopes.parents

    _on_Compound = _on_For = _in_new_scope

    def _declare_function(self, node: c_ast.Decl) -> Function:
        return self.program.functions.setdefault(node.name, Function(node.name, self.program))

    def _on_FuncDef(self, node: c_ast.FuncDef) -> None:
        name, scope = node.decl.name, dict[str, Symbol]()
        self._function, self._returns = self.program.functions[name], False
        self._snippet = name.removeprefix(SNIPPET) if name.startswith(SNIPPET) else ""
        if self._description:
            places = visible_names(self._description, self._snippet)
            # In a snippet the model's names hide the preamble's. In a function it is the other way.
            hidden = self._file.keys() & (["substep"] if self._snippet else places)
            hidden -= dict(self._description.parameters).keys() if self._snippet else set()
            scope = {k: Symbol(k, place=place) for k, place in places.items() if k not in hidden}
        self._visit(node.decl.type.type)
        self._scopes = ChainMap({}, scope, self._file)
        for each in parameters_of(node.decl.type):
            self._visit(each.type)
            self._declare(each).is_parameter = True
        self._visit(node.body)
        self._scopes = ChainMap(self._file)
        if self._gives_terms:
            if TERMS not in {each.name for each in self._function.model_symbols}:
                raise ValueError(f"The model has units. {_GIVE_TERMS}")
        elif self._snippet in RETURNING and not self._returns:
            raise ValueError(f"The {self._snippet} snippet must give its value with `return ...;`")
        self._snippet = ""

    @property
    def _gives_terms(self) -> bool:
        """Whether this is the snippet that gives a log density for each unit."""
        has_units = self._description is not None and self._description.units > 0
        return has_units and self._snippet == "log_likelihood"

    def _on_Return(self, node: c_ast.Return) -> None:
        if self._gives_terms:
            raise self._refuse(node, f"returns, in a model with units. {_GIVE_TERMS}")
        self._returns = True
        self._visit(node.expr)

    def _declare(self, node: c_ast.Node) -> Symbol:
        symbol = Symbol(node.name, node, file_scope=len(self._scopes.maps) == 1)
        self._scopes[node.name] = self.program.symbols[node] = symbol
        return symbol

    def _on_Decl(self, node: c_ast.Decl) -> None:
        if isinstance(node.type, c_ast.FuncDecl):
            self._declare_function(node)
            return
        self._visit(node.type)
        if node.name:
            is_timed = self._description and self._description.dt is not None
            in_helper = len(self._scopes.maps) > 1 and not self._snippet
            if is_timed and node.name in dict(CLOCK) and not in_helper:
                complaint = f"declares {node.name}, which a model with dt= is given. Drop the line."
                raise self._refuse(node, complaint)
            hidden = self._scopes.get(node.name)
            symbol = self._declare(node)
            self._visit(node.init)
            if hidden and hidden.place:
                self._note_hiding(node, hidden.place, symbol)

    def _note_hiding(self, node: c_ast.Decl, place: Place, symbol: Symbol) -> None:
        """Check a local variable that shadows one of the model's names.

        It is an error to shadow a state or a simulated observation. Shadowing a parameter or an
        input gives a warning, if the variable has no initialiser or that initialiser reads it.
        """
        assert self._description
        name = node.name
        if name in self._description.states or (place.buffer == "drawn" and name != "y"):
            what = "a state" if place.buffer == "x" else "observed"
            complaint = f"has a variable {name}, which is {what}. Rename it, or drop its type."
            raise self._refuse(node, complaint)
        is_data = place.buffer in ("small", "large", "particle", "inputs")
        if is_data and (node.init is None or self._mentions(node.init, symbol)):
            what = "input" if place.buffer == "inputs" else "parameter"
            complaint = f"declares {name}, which hides the {what}. Rename it, or drop the line."
            self.program.warnings.append(self._unit.position(node).message(complaint))

    def _mentions(self, node: c_ast.Node, symbol: Symbol) -> bool:
        is_symbol = self.program.symbols.get(node) is symbol
        return is_symbol or any(self._mentions(child, symbol) for child in node)

    def _on_Typedef(self, node: c_ast.Typedef) -> None:
        self._visit(node.type)
        self._declare(node)

    def _on_IdentifierType(self, node: c_ast.IdentifierType) -> None:
        if node.names[0] in self._scopes:
            self.program.symbols[node] = self._scopes[node.names[0]]

    def _on_Struct(self, node: c_ast.Struct) -> None:
        for member in node.decls or ():
            self._visit(getattr(member, "type", None))

    _on_Union = _on_Struct

    def _on_EnumeratorList(self, node: c_ast.EnumeratorList) -> None:
        last = None
        for each in node.enumerators:
            if each not in self.program.symbols:  # declarators share their type's nodes
                self._visit(each.value)
                self._declare(each).follows = last
            last = self.program.symbols[each]

    def _on_FuncDecl(self, node: c_ast.FuncDecl) -> None:
        self._visit(node.type)

    def _on_StructRef(self, node: c_ast.StructRef) -> None:
        self._visit(node.name)

    def _on_NamedInitializer(self, node: c_ast.NamedInitializer) -> None:
        self._visit(node.expr)

    def _on_UnaryOp(self, node: c_ast.UnaryOp) -> None:
        self._visit(node.expr)
        if node.op == "&" and node.expr in self.program.symbols:
            self.program.symbols[node.expr].addressed = True

    def _on_ID(self, node: c_ast.ID) -> None:
        symbol = self._scopes.get(node.name)
        if symbol:
            self.program.symbols[node] = symbol
            if symbol.place:
                self._function.model_symbols.add(symbol)
                if symbol.name.startswith(PREVIOUS):
                    self._note_previous(node, symbol.place.offset)
        elif not opencl.is_constant(node.name):
            name = self._unit.words[self._unit.index(node)]
            hint = "This snippet is not given it." if self._snippet else "Pass it as an argument."
            if not (self._description and name in visible_names(self._description, "statistics")):
                hint = "Declare it with `real`, or add it to the parameters."
            raise advice.refusal(self._unit.position(node), f"unknown name `{name}`", hint)

    def _on_ArrayRef(self, node: c_ast.ArrayRef) -> None:
        root, subscripts = split_subscripts(node)
        for each in root, *subscripts:
            self._visit(each)
        symbol = self.program.symbols.get(root)
        if not (symbol and symbol.place):
            return
        name, shape = symbol.name, symbol.place.shape
        if len(subscripts) not in (1, len(shape)):
            complaint = f"gives {name} {len(subscripts)} subscripts, and it has shape {shape}."
            raise self._refuse(root, f"{complaint} Give it one for each axis, or one flat index.")
        if not shape:
            raise self._refuse(root, f"gives {name} a subscript, but it is one number.")
        self._refuse_literals(root, subscripts, shape)
        if name == "previous" and getattr(subscripts[0], "value", "").isdigit():
            self._note_previous(root, int(subscripts[0].value))

    def _note_previous(self, node: c_ast.ID, column: int) -> None:
        """Warn if a density reads an accumulator from `previous`, where it has been reset to 0."""
        assert self._description
        places = lay_out("x", self._description.named_states)
        for name in self._description.accumulators:
            if column in places[name].columns and self._snippet in _AFTER_THE_STEP:
                complaint = (
                    f"reads previous.{name}, which is always 0, since {name} is an accumulator. "
                    "For a delay, keep the count in a further state that is no accumulator."
                )
                self.program.warnings.append(self._unit.position(node).message(complaint))

    def _refuse_literals(
        self, root: c_ast.ID, subscripts: list[c_ast.Node], shape: tuple[int, ...]
    ) -> None:
        """Refuse a literal subscript that is out of range.

        One that comes from a macro passes, since it may be in a dead branch.
        """
        k, words = self._unit.index(root), self._unit.words
        written = re.sub(r"\s", "", self._unit.position(root).text)
        lengths = shape if len(subscripts) > 1 else [math.prod(shape)]
        for each, length in zip(subscripts, lengths, strict=True):
            negative = isinstance(each, c_ast.UnaryOp) and each.op == "-"
            digits = getattr(each.expr if negative else each, "value", "")
            text, room = f"-{digits}" if negative else digits, length + (words[k - 1] == "&")
            if digits.isdigit() and f"[{text}]" in written and not 0 <= int(text) < room:
                raise self._refuse(
                    root,
                    f"uses {root.name}[{text}], but {root.name} has length {length}. Check "
                    "n_states, n_observed, n_statistics and the parameters.",
                )

    def _on_FuncCall(self, node: c_ast.FuncCall) -> None:
        self._visit(node.args)
        if not isinstance(node.name, c_ast.ID):
            return self._visit(node.name)
        callee = self._for_model(node) if self._description else self._for_library(node)
        if callee:
            self.program.callees[node] = callee
        if isinstance(callee, Function):
            self._function.calls.setdefault(callee, node)

    def _for_library(self, node: c_ast.FuncCall) -> Function | Primitive:
        """Resolve a call made by library code, and note whether it draws or checks an argument."""
        name, arguments, functions = node.name.name, arguments_of(node), self.program.functions
        self._function.draws_itself |= name.startswith("clr_draw_")
        if name == "clr_require":
            rule = Rule(*(each.value.strip('"') for each in arguments[2:]))
            self.program.rules[node] = len(self.program.rules), rule
        function = functions.get(name) or functions.get(f"{name}__{len(arguments)}")
        return function or Primitive(name.removeprefix("clr_"))

    def _for_model(self, node: c_ast.FuncCall) -> Function | Primitive | None:
        """Resolve a call made by the user's code. Return None for an OpenCL built-in function."""
        name, count = node.name.name, len(arguments_of(node))
        is_reserved = self._snippet and ALWAYS_LIBRARY_CALLS.get(name) == count
        in_library = is_reserved or name.startswith(LIBRARY_PREFIX)
        name = name.removeprefix(LIBRARY_PREFIX)
        if name in self.program.functions and not in_library:
            return self.program.functions[name]
        if name in _overloads() and count in _overloads()[name]:
            return _overloads()[name][count]
        if PRIMITIVES.get(name) == count:
            return Primitive(name)
        if name in _overloads() or name in PRIMITIVES:
            usages = [each.usage for each in _overloads().get(name, {}).values()]
            usage = " or ".join(usages) or f"{name}({', '.join('abc'[: PRIMITIVES[name]])})"
            raise self._refuse(node, f"calls {name} with other arguments than {usage}.")
        if not opencl.is_function(name):
            known = [*self.program.functions, *_overloads(), *PRIMITIVES, *opencl.FLOAT_FUNCTIONS]
            hint = advice.for_unknown_function(name, [x for x in known if not re.match("clr_", x)])
            raise advice.refusal(self._unit.position(node), f"unknown function `{name}`", hint)
        return None


def split_subscripts(node: c_ast.Node) -> tuple[c_ast.Node, list[c_ast.Node]]:
    """Split `a[i][j]` into `a` and its subscripts."""
    subscripts: list[c_ast.Node] = []
    while isinstance(node, c_ast.ArrayRef):
        subscripts.insert(0, node.subscript)
        node = node.name
    return node, subscripts

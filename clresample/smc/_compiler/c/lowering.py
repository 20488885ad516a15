"""Lowers a snippet's statements, declarations and calls into the IR."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

from pycparser import c_ast

from ..description import RETURNING, Description, kernel_variables, written_by
from ..faults import Kind, Position, Sites, code_of
from ..ir import nodes
from ..ir import operations as ops
from ..ir.builder import Builder
from ..ir.folding import TRUE, constant
from ..ir.nodes import BITS, FLOATS, Body, Constant, Operand, Region, Storage, Variable
from . import opencl
from .expressions import Binding, Expressions, Frame
from .names import Function, Primitive, Program, Symbol, arguments_of, library
from .syntax import SNIPPET
from .tokens import LIBRARY_PREFIX
from .types import Type, Unsupported, common_type, promoted
from .values import Array, Element, Number, Operators, Pointer, PointerVariable, Value

_MOST_CALLS = 100_000  # inlined in a snippet. Functions that call each other can multiply fast
_LONGEST_ARRAY = 2**24
_MOST_ARRAY_BYTES = 2**18  # in a snippet. Those that particles share lie on the stack all at once


class Lowered(NamedTuple):
    """A snippet in the IR, with the messages that arose in lowering it."""

    body: Body
    obstacle: str | None  # names the first line that the IR cannot hold. `body` is then useless
    driver_notes: tuple[str, ...]  # messages on the lines that call the driver's functions
    warnings: tuple[str, ...]
    array_bytes: int  # of the longer arrays that it declares


def lower(program: Program, snippet: str, model: Description, real: str, sites: Sites) -> Lowered:
    """Translate one part of a model, such as its transition, from C into the IR, inlining calls."""
    return _Lowering(program, snippet, model, real, sites).run()


class _Lowering(Expressions):
    """Translates the C statements of a model into the IR. `_run_X` handles the syntax node X."""

    def __init__(
        self, program: Program, snippet: str, model: Description, real: str, sites: Sites
    ) -> None:
        self._program, self._snippet, self._builder = program, snippet, Builder(real)
        self.operations = Operators(self._builder, sites, Position(snippet, 1, ""))
        self.variables, self.written = kernel_variables(model, real), written_by(snippet)
        self.timed_snippet = "" if model.dt is None else snippet
        self.has_doubles = "double" in program.unit.words
        self._file_scope: dict[Symbol, Binding] = {}
        self._counts: dict[int, Variable] = {}  # how many draws each site has reserved
        self._calling: list[Function] = []
        self._calls = self._array_bytes = 0
        self._bytes_in_scope = self._most_in_scope = 0  # of arrays
        self._obstacles: list[str] = []
        self._driver_notes: dict[str, None] = {}

    def run(self) -> Lowered:
        builder, attribute, result = self._builder, self._program.unit.attribute, None
        if attribute:
            complaint = "has an attribute that may change a type."
            self._obstacles.append(attribute.position.message(complaint))
        if self._snippet in RETURNING:
            result = Element(Array("the result", self.variables["result"], 0, 1, True))
            builder.store(result.array.variable, builder.nan())
        with builder.region() as end:
            self.frame = Frame(self._program, end, result)
            self._statement(self._program.functions[SNIPPET + self._snippet].definitions[0].body)
        body = [*map(nodes.Declare, self._counts.values()), *builder.body]
        obstacle = next(iter(self._obstacles), None)
        notes, warnings = (*self._driver_notes,), (*self.operations.warnings,)
        # The IR's arrays last through the snippet. In the user's text, scopes share their memory.
        array_bytes = self._most_in_scope if obstacle else self._array_bytes
        return Lowered(body, obstacle, notes, warnings, array_bytes)

    def _statement(self, node: c_ast.Node | None) -> None:
        """Translate a C statement into the IR, or record why the IR cannot express it.

        Translation goes on after such a statement, to find the warnings for later lines.
        """
        if node is None:
            return
        self.note_position(node)
        try:
            getattr(self, f"_run_{type(node).__name__}", self._run_expression)(node)
        except Unsupported as reason:
            self._obstacles.append(self.operations.position.message(f"{reason}."))

    def _run_expression(self, node: c_ast.Node) -> None:
        if isinstance(node, c_ast.BinaryOp) and node.op == "==":
            complaint = "compares with ==, and does nothing with the answer. To assign, write =."
            self.operations.warn(self.operations.position, complaint)
        self.value(node)

    def _run_DeclList(self, node: c_ast.Node) -> None:
        for each in node:
            self._statement(each)

    _run_EmptyStatement = _run_DeclList

    def _run_Compound(self, node: c_ast.Compound) -> None:
        outer = self._bytes_in_scope
        self._run_DeclList(node)
        self._bytes_in_scope = outer

    def _run_Typedef(self, node: c_ast.Typedef) -> None:
        """Do nothing, since each use of a typedef looks up its declaration."""

    def _run_Goto(self, node: c_ast.Goto) -> None:
        raise Unsupported("uses goto")

    def _run_Label(self, node: c_ast.Label) -> None:
        self._statement(node.stmt)

    def _run_If(self, node: c_ast.If) -> None:
        branch = self._builder.branch(self.condition(node.cond))
        for arm, each in (branch.then, node.iftrue), (branch.otherwise, node.iffalse):
            with self._builder.into(arm):
                self._statement(each)

    @contextlib.contextmanager
    def _jump_target(self, stack: list[Region]) -> Iterator[Region]:
        """Open an IR region, and push it on `stack` as the target of `break` or `continue`."""
        with self._builder.region() as region:
            stack.append(region)
            try:
                yield region
            finally:
                stack.pop()

    def _run_For(self, node: c_ast.For | c_ast.While | c_ast.DoWhile) -> None:
        start, tests_first = getattr(node, "init", None), not isinstance(node, c_ast.DoWhile)
        with self._jump_target(self.frame.breaks) as end, self._private_counter(start):
            self._statement(start)
            with self._builder.loop():
                if node.cond and tests_first:
                    self._builder.exit_unless(self.condition(node.cond), end)
                with self._jump_target(self.frame.continues):
                    self._statement(node.stmt)
                self._statement(getattr(node, "next", None))
                if not tests_first:
                    self._builder.exit_unless(self.condition(node.cond), end)

    _run_While = _run_DoWhile = _run_For

    @contextlib.contextmanager
    def _private_counter(self, start: c_ast.Node | None) -> Iterator[None]:
        """Give the loop `for (i = 0; ...)` its own copy of i, while that loop is translated.

        The copy can be the same for all particles even if i is not. Each store to it is mirrored in
        i.
        """
        assigns = isinstance(start, c_ast.Assignment) and start.op == "="
        symbol = self.frame.program.symbols.get(start.lvalue) if start and assigns else None
        outer = self.frame.bindings.get(symbol) if symbol else None
        if not symbol or symbol.addressed or not isinstance(outer, Element):
            yield
            return
        variable = self._builder.declare(outer.array.variable.type)
        self._builder.store(variable, self.operations.read(outer).operand)
        self.frame.bindings[symbol] = Element(outer.array._replace(variable=variable), mirror=outer)
        try:
            yield
        finally:
            self.frame.bindings[symbol] = outer

    def _exit(self, stack: list[Region]) -> None:
        if not stack:
            raise Unsupported("has no loop to leave")
        self._builder.body.append(nodes.Exit(stack[-1]))

    def _run_Break(self, node: c_ast.Break) -> None:
        self._exit(self.frame.breaks)

    def _run_Continue(self, node: c_ast.Continue) -> None:
        self._exit(self.frame.continues)

    def _run_Return(self, node: c_ast.Return) -> None:
        value = self.value(node.expr) if node.expr else None
        if self.frame.result:
            self.write(self.frame.result, value)
        elif value:
            raise Unsupported("returns a value where none is wanted")
        self._exit([self.frame.end])

    def _run_Switch(self, node: c_ast.Switch) -> None:
        builder, cases = self._builder, list(node.stmt)
        selector = self.operations.number(self.value(node.cond)).operand
        is_plain = all(isinstance(x, c_ast.Case | c_ast.Default) for x in cases)
        if selector.type in FLOATS or not is_plain:
            raise Unsupported("has a switch that is no plain list of cases")
        selector = builder.convert(selector, promoted(selector.type))
        labels = {x: self.whole_constant(x.expr) for x in cases if isinstance(x, c_ast.Case)}
        if len(set(labels.values())) < len(cases) - 1 or len(set(labels.values())) < len(labels):
            raise Unsupported("has a case twice")
        matches = {x: builder.apply_constant(ops.EQUAL, selector, labels[x]) for x in labels}
        unmatched: Operand = TRUE
        for each in matches.values():
            unmatched = builder.apply(ops.AND, unmatched, builder.apply(ops.NOT, each))
        with self._jump_target(self.frame.breaks):
            entered: Operand = constant("bool", False)  # it falls through from case to case
            for case in cases:
                if any(isinstance(each, c_ast.Decl) for each in case.stmts or ()):
                    raise Unsupported("declares a variable in a case that has no braces")
                entered = builder.apply(ops.OR, entered, matches.get(case, unmatched))
                with builder.when(entered):
                    for statement in case.stmts or ():
                        self._statement(statement)

    def _run_Case(self, node: c_ast.Case) -> None:
        raise Unsupported("has a case within another statement")

    _run_Default = _run_Case

    def _run_Decl(self, node: c_ast.Decl) -> None:
        if not node.name or isinstance(node.type, c_ast.FuncDecl):
            return
        if node.storage:
            raise Unsupported(f"has a variable that is {node.storage[0]}")
        symbol, type = self.frame.program.symbols[node], self.type_of(node.type)
        self.frame.bindings[symbol] = self.initialised(node.name, type, node.init, symbol)

    def declared(self, symbol: Symbol) -> Binding:
        """Evaluate an enumerator, or a constant of the preamble."""
        node = symbol.node
        if symbol not in self._file_scope and isinstance(node, c_ast.Enumerator):
            before = symbol.follows and self.read(self.declared(symbol.follows))
            last = self.operations.number(before).operand if before else constant("int", -1)
            assert isinstance(last, Constant)
            number = self.whole_constant(node.value) if node.value else last.value + 1
            self._file_scope[symbol] = Number(constant("int", number))
        elif symbol not in self._file_scope:
            if not (node and symbol.file_scope and node.init):
                raise Unsupported(f"uses {symbol.name}, whose declaration it cannot follow")
            with self._builder.into([]):
                type = self.type_of(node.type)._replace(is_const=True)
                binding = self.initialised(symbol.name, type, node.init)
            if isinstance(binding, PointerVariable) or not binding.array.variable.table:  # type: ignore[union-attr]
                raise Unsupported(f"uses {symbol.name}, which is no constant")
            self._file_scope[symbol] = binding
        return self._file_scope[symbol]

    def initialised(
        self, name: str, type: Type, initialiser: c_ast.Node | None, symbol: Symbol | None = None
    ) -> Binding:
        if type.scalar == "void":
            raise Unsupported("uses a pointer to void")
        if not type.shape or type.is_pointer:
            if isinstance(initialiser, c_ast.InitList) and len(initialiser.exprs) == 1:
                initialiser = initialiser.exprs[0]
            if symbol and not type.is_pointer:  # its initialiser may read it
                self.frame.bindings[symbol] = Number(constant(type.scalar, 0))
            return self._variable(name, type, self._number_or_pointer(initialiser))
        rows = tuple(each or 0 for each in type.shape[1:])
        values = self._flattened(initialiser, type.scalar, rows) if initialiser else []
        width = math.prod(rows)
        length = (type.shape[0] or -(-len(values) // max(width, 1))) * width
        if not max(len(values), 1) <= length <= _LONGEST_ARRAY or min(rows, default=1) < 1:
            raise Unsupported("has an array that is empty, too long, or shorter than its values")
        table = [each for each in values if isinstance(each, Constant)]
        if type.is_const and len(table) == len(values):
            zeros = [constant(type.scalar, 0)] * (length - len(table))
            variable = Variable(type.scalar, length, Storage.TABLE, table=(*table, *zeros))
        else:
            nbytes = length * BITS.get(type.scalar, 8) // 8 if length > 16 else 0
            self._array_bytes += nbytes
            self._bytes_in_scope += nbytes
            self._most_in_scope = max(self._most_in_scope, self._bytes_in_scope)
            if self._array_bytes > _MOST_ARRAY_BYTES:
                raise Unsupported("takes its arrays past 256 KiB")
            variable = self._builder.declare(type.scalar, length, zeroed=len(values) < length)
            for k, each in enumerate(values):
                self._builder.store(variable, each, constant("int", k))
        return Pointer(Array(name, variable, 0, length, not type.is_const), shape=rows)

    def _number_or_pointer(self, node: c_ast.Node | None) -> Value | None:
        """Translate a variable's initialiser, if it has one, and refuse a void expression."""
        value = self.value(node) if node else None
        return self.operations.number(value) if node and not value else value

    def _variable(self, name: str, type: Type, value: Value | None) -> Element | PointerVariable:
        """Declare a scalar or pointer variable, with an optional first value."""
        if type.is_pointer:
            pointer = PointerVariable(type, self._builder.declare("int"))
            if value:
                self.write(pointer, value)
            return pointer
        first = self.operations.as_type(value, type.scalar) if value else None
        if type.is_const and isinstance(first, Constant):
            table = Variable(type.scalar, 1, Storage.TABLE, table=(first,))
            return Element(Array(name, table, 0, 1, False))
        variable = self._builder.declare(type.scalar)
        if first:
            self._builder.store(variable, first)
        return Element(Array(name, variable, 0, 1, not type.is_const))

    def _flattened(self, node: c_ast.Node, scalar: str, rows: tuple[int, ...]) -> list[Operand]:
        """Flatten a C initialiser list into row-major order. `rows` is the shape after axis 0."""
        if not isinstance(node, c_ast.InitList):
            raise Unsupported("initialises an array with something other than a list")
        values: list[Operand] = []
        for each in node.exprs:
            if isinstance(each, c_ast.InitList):
                row, width = self._flattened(each, scalar, rows[1:]), math.prod(rows)
                if not width or len(values) % width or len(row) > width:
                    raise Unsupported("has braces that do not follow the rows of the array")
                values += row + [constant(scalar, 0)] * (width - len(row))
            else:
                values.append(self.operations.as_type(self.value(each), scalar))
        return values

    def _value_of_FuncCall(self, node: c_ast.FuncCall) -> Value | None:
        callee, name = self.frame.program.callees.get(node), getattr(node.name, "name", "")
        name = name.removeprefix(LIBRARY_PREFIX)
        self.note_position(node)
        if callee == Primitive("require"):
            self._require(node)
            return None
        if name == "printf" and not callee:
            raise Unsupported("calls printf")
        arguments = [self.value(each) for each in arguments_of(node)]
        self.note_position(node)
        if name == "floor":  # of t / 7, say, which is then meant
            arguments = [Number(x.operand) if isinstance(x, Number) else x for x in arguments]
        if isinstance(callee, Function) and callee.program is self._program:
            return self._inline(callee, arguments, None)
        types = {each.operand.type for each in arguments if isinstance(each, Number)}
        doubles = "double" in types and self._builder.real != "double"
        has_builtin = name in opencl.FLOAT_FUNCTIONS and name not in ("exp", "log")
        if callee is None or (doubles and has_builtin):
            return self.operations.generic(name, arguments) or self._driver_call(name, arguments)
        if isinstance(callee, Primitive):
            return self._primitive(callee.name, arguments)
        if self.frame.call is None:
            self._require_usage(callee, arguments)
        return self._inline(callee, arguments, self.frame.call or node)

    def _require_usage(self, callee: Function, arguments: list[Value | None]) -> None:
        """Raise a ValueError if a library function gets an argument of the wrong kind."""
        for parameter, argument in zip(callee.parameters, arguments, strict=True):
            wants_array = isinstance(parameter.type, c_ast.PtrDecl)
            counts = not wants_array and parameter.type.type.names == ["int"]
            real = isinstance(argument, Number) and argument.operand.type in FLOATS
            if wants_array != isinstance(argument, Pointer) or (counts and real):
                wanted = "an array" if wants_array else "an int" if counts else "a number"
                complaint = f"has to write {callee.usage}, in that order: {parameter.name} is"
                raise ValueError(self.operations.position.message(f"{complaint} {wanted}."))

    def _driver_call(self, name: str, arguments: list[Value | None]) -> Number:
        """Translate a call of an OpenCL built-in, and note that it cannot be vectorised."""
        with_exponent = name in opencl.WITH_EXPONENT and len(arguments) == 2
        if not with_exponent and opencl.FLOAT_FUNCTIONS.get(name) != len(arguments):
            raise Unsupported(f"calls {name}")
        floats = arguments[:1] if with_exponent else arguments
        type = common_type(*(self.operations.number(each).operand.type for each in floats))
        type = type if type in FLOATS else self._builder.real
        operands = [self.operations.as_type(each, type) for each in floats]
        operands += [self.operations.as_type(each, "int") for each in arguments[len(floats) :]]
        detail = " on doubles" if type == "double" != self._builder.real else ""
        note = f"calls the driver's {name}{detail}, which takes one particle at a time."
        self._driver_notes[self.operations.position.message(note)] = None
        op = ops.driver_function(name, len(operands))
        return Number(self._builder.apply(op, *operands, type=type))

    def _site(self) -> int:
        """Return the number that identifies the user's call of the current library function."""
        return self._program.sites[self.frame.call]

    def _require(self, node: c_ast.FuncCall) -> None:
        """Translate the library's argument assertion, `clr_require`, into an IR `Check`."""
        holds, value = arguments_of(node)[:2]
        callee = self._program.callees[self.frame.call]
        kind = callee.fault_kind if isinstance(callee, Function) else Kind.DENSITY
        fails = self._builder.apply(ops.NOT, self.condition(holds))
        code = code_of(kind, self._site(), library().rules[node][0])
        self._builder.check(fails, code, self.operations.number(self.value(value)).operand)

    def _primitive(self, name: str, arguments: list[Value | None]) -> Number:
        """Translate a call of a compiler intrinsic, such as a random draw or a math function."""
        builder, as_type = self._builder, self.operations.as_type
        if name == "reserve":
            variable = self._counts.setdefault(self._site(), Variable("uint"))
            first = builder.load(variable)
            builder.store(variable, builder.apply(ops.ADD, first, as_type(arguments[0], "uint")))
            return Number(first)
        if name.startswith("draw_"):
            count, rest = as_type(arguments[0], "uint"), arguments[1:]
            parameters = [as_type(each, builder.real) for each in rest]
            distribution = ops.Distribution(name.removeprefix("draw_"))
            return Number(builder.draw(distribution, self._site(), count, *parameters))
        operands = [as_type(each, builder.real) for each in arguments]
        return Number(builder.apply(ops.FUNCTIONS[name], *operands))

    def _inline(
        self, callee: Function, arguments: list[Value | None], call: c_ast.FuncCall | None
    ) -> Value | None:
        """Inline a function, and return its result.

        `call` is the user's call that has led into the library, or None for a user's function.
        """
        self._calls += 1
        if len(callee.definitions) != 1 or len(callee.parameters) != len(arguments):
            reason = f"calls {callee.name}, which has no one definition with such arguments"
            raise Unsupported(reason)
        if callee in self._calling or self._calls > _MOST_CALLS:
            raise Unsupported(f"calls {callee.name} from itself, or too many times")
        definition, outer, position = callee.definitions[0], self.frame, self.operations.position
        self.frame = frame = Frame(callee.program, Region([]), None, call=call)
        self._calling.append(callee)
        try:
            type = self.type_of(definition.decl.type.type)
            if type.is_pointer:
                raise Unsupported(f"calls {callee.name}, which returns a pointer")
            if type.scalar != "void":
                frame.result = Element(Array("", self._builder.declare(type.scalar), 0, 1, True))
            with self._builder.region() as frame.end:
                for parameter, argument in zip(callee.parameters, arguments, strict=True):
                    declared = self.type_of(parameter.type)
                    if declared.shape and not declared.is_pointer:
                        declared = declared._replace(shape=declared.shape[1:], is_pointer=True)
                    value = argument or self.operations.number(None)  # which refuses a void
                    symbol = callee.program.symbols[parameter]
                    frame.bindings[symbol] = self._variable(parameter.name, declared, value)
                self._statement(definition.body)
        finally:
            self._calling.pop()
            self.frame, self.operations.position = outer, position
        return self.operations.read(frame.result) if frame.result else None

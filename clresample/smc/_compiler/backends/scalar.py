"""Writes the IR as plain C for one particle. Branches are jumps, so it never nests deeply."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..ir import nodes
from ..ir.nodes import BITS, FLOATS, Body, Constant, Operand, Region, Storage, Temporary, Variable

_SUFFIXES = {"uint": "u", "long": "L", "ulong": "UL", "float": "f"}
# How a function of kernels/compiler/particle.cl.mako reaches an element, given its name and index.
_ELEMENTS = {
    Storage.NUMBER: "c->{0}",
    Storage.DATA: "c->step.{0}[{1}]",
    Storage.STEP: "c->step.{0}",
    Storage.SUBSTEP: "c->{0}",
    Storage.HOISTED: "hoisted->{0}[{1}]",
}


def literal(constant: Constant) -> str:
    """Write a constant in C, exactly."""
    type, value = constant.type, constant.value
    if type == "bool":
        return str(bool(value)).lower()
    if type in FLOATS and not math.isfinite(value):
        name = "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
        return f"(({type}){name})"
    suffix = _SUFFIXES.get(type, "")
    if type in FLOATS:
        return f"({float(value).hex()}{suffix})"
    return f"{value}{suffix}" if value >= 0 else f"({value + 1}{suffix} - 1)"


class Tables:
    """Collects and names a model's constant arrays. `str` gives their definitions in C."""

    def __init__(self) -> None:
        self._names: dict[tuple[Constant, ...], str] = {}

    def name_of(self, variable: Variable) -> str:
        return self._names.setdefault(variable.table, f"clr_table{len(self._names)}")

    @property
    def nbytes(self) -> int:
        return sum(len(values) * BITS.get(values[0].type, 8) // 8 for values in self._names)

    def __str__(self) -> str:
        lines = []
        for values, name in self._names.items():
            listed = ", ".join(map(literal, values))
            lines.append(f"constant {_storage_type(values[0].type)} {name}[] = {{{listed}}};\n")
        return "".join(lines)


def _storage_type(type: str) -> str:
    """Return the C element type of a constant array that holds values of an IR type."""
    return "uchar" if type == "bool" else type


def _is_short_state(variable: Variable) -> bool:
    """Whether a variable is a small array of states, which is best indexed by selects.

    A subscript that is unknown at compile time would move it out of a GPU's registers.
    """
    return variable.name in ("x", "previous") and variable.length <= 8


class ScalarWriter:
    """The code generator that turns IR into plain C for one particle.

    It writes the body of a function that has the arguments of kernels/compiler/particle.cl.mako.
    """

    def __init__(self, tables: Tables, early: Sequence[Temporary] = ()) -> None:
        """Start an empty function. `early` lists the draws that the kernel may compute ahead."""
        self._tables, self._early = tables, {each: k for k, each in enumerate(early)}
        self._names: dict[Temporary | Variable | Region, str] = {}
        self._labels = 0
        self.declarations: list[str] = []
        self.lines: list[str] = []

    def text(self, body: Body) -> str:
        """Generate the C for a list of IR statements, with declarations first.

        Call it only once.
        """
        self.write(body)
        return "".join(f"    {line}\n" for line in self.declarations + self.lines)

    def name(self, node: Temporary | Variable | Region) -> str:
        """Return the identifier of an IR node in the generated C."""
        if isinstance(node, Variable) and not node.is_local:
            return node.name or self._tables.name_of(node)
        return self._names.setdefault(node, f"n{len(self._names)}")

    def operand(self, operand: Operand) -> str:
        return literal(operand) if isinstance(operand, Constant) else self.name(operand)

    def element(self, variable: Variable, index: str) -> str:
        """Return the C lvalue of one element of a variable."""
        return _ELEMENTS.get(variable.storage, "{0}[{1}]").format(self.name(variable), index)

    def expression(self, statement: nodes.Assign) -> str:
        """Return the C expression for an IR operation. Signed overflow wraps, by unsigned casts."""
        op, type = statement.op, statement.target.type
        operands = map(self.operand, statement.operands)
        if op.wraps and type in ("int", "long"):
            return f"({type})({op.scalar.format(*(f'(u{type}){each}' for each in operands))})"
        return op.scalar.format(*operands, type=type)

    def label(self) -> str:
        """Return a fresh label to jump to."""
        self._labels += 1
        return f"place{self._labels}"

    def emit(self, line: str) -> None:
        """Append a line of control flow: a jump or a label."""
        self.lines.append(line)

    def write(self, body: Body) -> None:
        for each in body:
            match each:
                case nodes.If(condition, then, otherwise):
                    second, end = self.label(), self.label()
                    skip_to = second if otherwise else end
                    self.emit(f"if (!{self.operand(condition)}) goto {skip_to};")
                    self.write(then)
                    if otherwise:
                        self.emit(f"goto {end}; {second}:;")
                        self.write(otherwise)
                    self.emit(f"{end}:;")
                case Region():
                    self.write(each.body)
                    self.emit(f"end_{self.name(each)}:;")
                case nodes.Exit(region):
                    self.emit(f"goto end_{self.name(region)};")
                case nodes.Loop():
                    self.loop(each)
                case _:
                    self.simple(each)

    def loop(self, loop: nodes.Loop) -> None:
        self.emit("for (;;) {")
        self.write(loop.body)
        self.emit("}")

    def simple(self, statement: nodes.Statement) -> None:
        """Append the C for an IR statement that is not control flow."""
        match statement:
            case nodes.Load(target, variable, Temporary() as index) if _is_short_state(variable):
                # All are read first, or LLVM would make a subscript of the selects again.
                name, at, places = self.name(target), self.name(index), range(variable.length)
                reads = "".join(f"{name}_{k} = {variable.name}[{k}], " for k in places)
                others = "".join(f"{at} == {k} ? {name}_{k} : " for k in places[1:])
                self.lines.append(f"const {target.type} {reads}{name} = {others}{name}_0;")
            case _:
                self.lines.append(self.scalar_line(statement))

    def scalar_line(self, statement: nodes.Statement) -> str:
        """Return the line of scalar C for a statement that is not control flow."""
        match statement:
            case nodes.Assign(target):
                value = self.expression(statement)
            case nodes.Load(target, variable, index):
                value = self.element(variable, self.operand(index))
            case nodes.Draw(target, distribution, site, operands):
                arguments = ", ".join(map(self.operand, operands))
                value = f"clr_{distribution.value}_at(c, {site}, {arguments})"
                if target in self._early:
                    value = f"clr_EARLY({self._early[target]}, {value})"
            case nodes.Store(variable, index, stored):
                return f"{self.element(variable, self.operand(index))} = {self.operand(stored)};"
            case nodes.Declare(variable, zeroed):
                if variable.is_local:
                    name = self.name(variable)
                    self.declarations.append(f"{variable.type} {name}[{variable.length}];")
                if variable.length == 1:
                    return f"{self.element(variable, '0')} = 0;"
                loop = f"for (int k = 0; k < {variable.length}; k++)"
                return f"{loop} {self.element(variable, 'k')} = 0;" if zeroed else ""
            case nodes.Copy(variable, source, columns):
                k = f"{columns.start} + k"
                value = self.element(source, k) if source else "0"
                return f"clr_FOR_COLUMNS(k, {len(columns)}) {self.element(variable, k)} = {value};"
            case nodes.Call(snippet, prologue=True):
                return f"clr_prologue_{snippet}(c, hoisted);"
            case nodes.Call(snippet, previous):
                arrays = f"x, {self.name(previous) if previous else 0}, s, drawn, result"
                return f"clr_particle_{snippet}(c, hoisted, {arrays});"
            case nodes.Check(fails, code, shown):
                return self.check(*map(self.operand, (fails, code, shown)))
        return f"const {target.type} {self.name(target)} = {value};"

    def check(self, fails: str, code: str, value: str) -> str:
        """Return the C that records the run-time error `code` if the condition `fails` holds."""
        return f"clr_note(c, {fails}, {code}, {value});"

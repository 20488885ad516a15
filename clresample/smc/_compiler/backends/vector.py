"""Writes the IR for a strip of particles, in explicit SIMD vectors.

Uniform values are scalars, and varying ones are arrays of vectors. Neighbouring cheap operations
are fused into one loop over the strip, and keep their values in registers. A draw or an expensive
function is a call for the whole strip, so its code is compiled once however often a model uses it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from ..ir import nodes
from ..ir import operations as ops
from ..ir.divergence import Divergence
from ..ir.nodes import Assign, Body, Declare, Draw, Load, Operand, Statement, Temporary, Variable
from .scalar import ScalarWriter, Tables

_LONGEST_FUSED = 80  # statements
_Varying: TypeAlias = Temporary | Variable
# The values that some code reads or writes, in order. A set's order would change the text from one
# process to the next, and so miss the driver's cache.
_Touches: TypeAlias = dict[Operand | Variable, None]


class Vectorised(NamedTuple):
    """Generated SIMD code for a CPU, and the stack bytes that it needs for each particle."""

    text: str  # the body of a function that has the arguments of kernels/compiler/strip.cl.mako
    particle_bytes: int  # of its arrays, for a particle


@dataclass
class _FusedLoop:
    """Consecutive IR statements that are emitted in one SIMD loop over a strip of particles."""

    statements: list[Statement] = field(default_factory=list)
    touches: _Touches = field(default_factory=dict)
    before: list[str] = field(default_factory=list)  # lines on either side of its loop
    after: list[str] = field(default_factory=list)


# One unit of the output. A str is a line of scalar C.
_Item: TypeAlias = str | _FusedLoop | Assign | Draw | Declare | nodes.Copy | nodes.Call


def write_vectors(body: Body, real: str, tables: Tables) -> Vectorised:
    """Generate SIMD C for IR statements that have been through `with_masks`.

    That pass leaves only branches that all particles take alike.
    """
    return _VectorWriter(body, real, tables).finish(body)


class _VectorWriter(ScalarWriter):
    """The code generator that turns IR into SIMD C for a strip, which is a strip of particles.

    It groups statements into fused loops, allocates arrays by live ranges, and writes the C.
    """

    def __init__(self, body: Body, real: str, tables: Tables) -> None:
        super().__init__(tables)
        self._real, self._mask = real, "int" if real == "float" else "long"
        self._divergence = Divergence(body)
        self._items: list[_Item] = []
        self._open = _FusedLoop()
        # The first and last items that touch each varying value.
        self._live_ranges: dict[_Varying, list[int]] = {}
        self._live_through: list[
            list[_Varying]
        ] = []  # for each open loop, what lives all through it
        self._loop_starts: list[int] = []  # the first item of each open loop
        self._slots: dict[_Varying, str] = {}  # the array in C of each value that needs one

    def _varies(self, value: Operand | Variable) -> bool:
        return self._divergence.varies(value)

    def _add(self, item: _Item, touches: Iterable[Operand | Variable] = ()) -> None:
        """Append a loop or line to the output, and extend the live ranges of the values it uses."""
        now = len(self._items)
        self._items.append(item)
        for value in filter(self._varies, touches):
            if isinstance(value, Temporary) or (isinstance(value, Variable) and value.is_local):
                live = self._live_ranges.setdefault(value, [now, now])
                live[1] = now
                # A value from outside a loop has to last through all its trips.
                outermost = next((k for k, x in enumerate(self._loop_starts) if x > live[0]), None)
                if outermost is not None:
                    self._live_through[outermost].append(value)

    def _close(self) -> None:
        """End the current fused loop, so that the next statement starts a new one."""
        if self._open.statements:
            self._add(self._open, self._open.touches)
            self._open = _FusedLoop()

    def emit(self, line: str) -> None:
        self._close()
        self._add(line)

    def loop(self, loop: nodes.Loop) -> None:
        self._close()
        self._loop_starts.append(len(self._items))
        self._live_through.append([])
        super().loop(loop)
        self._loop_starts.pop()
        for value in self._live_through.pop():
            self._live_ranges[value][1] = len(self._items)

    def check(self, fails: str, code: str, value: str) -> str:
        return f"if (UNLIKELY({fails})) note_for_all(b, {code}, {value});"

    def simple(self, node: Statement) -> None:
        named = (getattr(node, x, None) for x in ("target", "variable", "source", "previous"))
        touches: _Touches = dict.fromkeys([*nodes.operands_of(node), *filter(None, named)])
        if isinstance(node, nodes.Copy | nodes.Call):
            self._close()
            self._add(node, touches)
        elif not any(map(self._varies, touches)):
            # It goes before the open loop, unless that reads what it changes.
            if isinstance(node, nodes.Store | Declare) and node.variable in self._open.touches:
                self._close()
            self._add(self.scalar_line(node))
        elif isinstance(node, Draw) or (
            isinstance(node, Assign) and node.op.is_expensive and not node.op.per_lane
        ):
            self._strip_call(node)
        elif isinstance(node, Declare) and (node.variable.length > 1 or not node.zeroed):
            self._add(node, touches)
        else:
            self._extend(node, touches)

    def _extend(self, statement: Statement, touches: _Touches) -> None:
        """Add a statement to the current fused loop.

        End the loop at a reduction, or once it is long.
        """
        self._open.statements.append(statement)
        self._open.touches |= touches
        reduces = isinstance(statement, Assign) and statement.op is ops.ANY
        if reduces or len(self._open.statements) >= _LONGEST_FUSED:
            self._close()

    def _strip_call(self, statement: Assign | Draw) -> None:
        """Emit a call that processes the whole strip of particles at once, outside any loop.

        It goes before the current fused loop, unless it reads a result of that loop.
        """
        operands = list(statement.operands)
        for k in range(isinstance(statement, Draw), len(operands)):
            if not self._varies(operands[k]):
                broadcast = Temporary(operands[k].type)
                self._divergence.varying.add(broadcast)
                self._extend(Assign(broadcast, ops.BROADCAST, (operands[k],)), {broadcast: None})
                operands[k] = broadcast
        if any(self._varies(each) and each in self._open.touches for each in operands):
            self._close()
        statement.operands = tuple(operands)
        self._add(statement, [statement.target, *operands])

    def finish(self, body: Body) -> Vectorised:
        self.write(body)
        self._close()
        particle_bytes = self._allocate()
        for item in self._items:
            self.lines += self._lines_of(item)
        text = "".join(f"    {line}\n" for line in self.declarations + self.lines if line)
        return Vectorised(text, particle_bytes)

    def _allocate(self) -> int:
        """Allocate reusable arrays for the per-particle values that outlive one fused loop.

        Return the bytes that the arrays take for one particle.
        """
        free: dict[tuple[str, int], list[str]] = defaultdict(list)
        starting, ending = defaultdict(list), defaultdict(list)
        for value, (first, last) in self._live_ranges.items():
            in_one_loop = first >= last and isinstance(self._items[first], _FusedLoop)
            if isinstance(value, Variable) or not in_one_loop:
                starting[first].append(value)
                ending[last].append(value)
        particle_bytes = 0
        for k in range(len(self._items) + 1):
            for value in sorted(starting[k], key=self._slot_type):
                type, length = kind = self._slot_type(value)
                if not free[kind]:
                    free[kind].append(f"a{len(self.declarations)}")
                    self.declarations.append(f"v{type} {free[kind][0]}[{length}][VECTORS];")
                    particle_bytes += length * nodes.BITS[type] // 8
                self._slots[value] = free[kind].pop()
            for value in ending[k]:
                free[self._slot_type(value)].append(self._slots[value])
        return particle_bytes

    def _slot_type(self, value: _Varying) -> tuple[str, int]:
        """Return the element type and length of the temporary array that holds a value."""
        return self._lane_type(value.type), value.length if isinstance(value, Variable) else 1

    def _lane_type(self, type: str) -> str:
        """Return the C type of a SIMD lane for an IR type.

        A bool becomes a mask as wide as a real.
        """
        return self._mask if type == "bool" else type

    def _lines_of(self, item: _Item) -> list[str]:
        if isinstance(item, str):
            return [item]
        if isinstance(item, _FusedLoop):
            inner = [f"    {self._in_loop(each, item)}" for each in item.statements]
            return [*item.before, "FOR_VECTORS(v, n) {", *inner, "}", *item.after]
        if isinstance(item, Declare):
            loops = f"FOR_VECTORS(k, {item.variable.length}) FOR_VECTORS(v, n)"
            return [f"{loops} {self._slots[item.variable]}[k][v] = 0;"] if item.zeroed else []
        if isinstance(item, nodes.Copy):
            at = f"[{item.columns.start} + k][v]"
            loops = f"FOR_VECTORS(k, {len(item.columns)}) FOR_VECTORS(v, n)"
            value = self._rows(item.source) + at if item.source else 0
            return [f"{loops} {self._rows(item.variable)}{at} = {value};"]
        if isinstance(item, nodes.Call):
            previous = self._rows(item.previous) if item.previous else 0
            return [f"strip_{item.snippet}(c, hoisted, b, {previous});"]
        out = f"{self._slots[item.target]}[0], n"
        arrays = "".join(f", {self._slots[x]}[0]" for x in item.operands if x in self._slots)
        if isinstance(item, Assign):
            return [f"strip_{item.op.name}({out}{arrays});"]
        kind, count = "counted", "0"
        if not self._varies(item.operands[0]):
            kind, count = "strip", self.operand(item.operands[0])
        counter = f"const StripCounter counter = counter_at(c, b, {item.site}, {count});"
        return [f"{{ {counter} {kind}_{item.distribution.value}({out}, &counter{arrays}); }}"]

    def _vector(self, operand: Operand) -> str:
        """Return the C for an operand as a SIMD vector.

        A value common to all particles is broadcast.
        """
        if not self._varies(operand):
            sign = f"-({self._mask})" if operand.type == "bool" else ""
            return f"((v{self._lane_type(operand.type)})({sign}{self.operand(operand)}))"
        return f"{self._slots[operand]}[0][v]" if operand in self._slots else self.operand(operand)

    def _rows(self, variable: Variable) -> str:
        """Return the C array that holds a per-particle variable, as [element][vector]."""
        if variable.is_local:
            return self._slots[variable]
        special = {"previous": "previous", "result": "(&b->result)"}
        return special.get(variable.name, f"b->{variable.name}")

    def _lane_of(self, operand: Operand) -> str:
        """Return the C of an operand's value in one lane, within a loop over lanes."""
        if not self._varies(operand):
            return self.operand(operand)
        return f"LANE({self._lane_type(operand.type)}, {self._vector(operand)})"

    def _lane_element(self, variable: Variable, index: Operand) -> str:
        """Return the C of the element that one lane addresses, for a gather or a scatter."""
        if self._varies(variable):
            vector = f"{self._rows(variable)}[{self._lane_of(index)}][v]"
            return f"LANE({self._lane_type(variable.type)}, {vector})"
        sign = f"-({self._mask})" if variable.type == "bool" else ""
        return sign + self.element(variable, self._lane_of(index))

    def _in_loop(self, statement: Statement, owner: _FusedLoop) -> str:
        """Return the SIMD C for an IR statement, as it is written inside the fused loop `owner`."""
        match statement:
            case Declare(variable):
                return f"{self._rows(variable)}[0][v] = 0;"
            case nodes.Store(variable, index, value) if self._varies(index):
                type, element = self._lane_type(variable.type), self._lane_element(variable, index)
                stored = f"v{type} value = {self._vector(value)};"
                return f"{{ {stored} EACH_LANE {element} = LANE({type}, value); }}"
            case nodes.Store(variable, index, value):
                return f"{self._rows(variable)}[{self.operand(index)}][v] = {self._vector(value)};"
            case nodes.Check(fails, code, value):
                where = self._vector(fails)
                note = f"note_for_lanes(b, v, {where}, {self.operand(code)}, {self._vector(value)})"
                return f"if (UNLIKELY(any_real({where}))) {note};"
            case Assign(target, ops.ANY, (mask,)):
                name = self.name(target)
                owner.before.append(f"vmask any_{name} = 0;")
                owner.after.append(f"const bool {name} = any_real(any_{name});")
                return f"any_{name} |= {self._vector(mask)};"
        assert isinstance(statement, Assign | Load)
        target = statement.target
        type, name = self._lane_type(target.type), self._vector(target)
        declared = "" if target in self._slots else f"v{type} "
        if isinstance(statement, Load) and self._varies(statement.index):
            element = self._lane_element(statement.variable, statement.index)
            by_lane = f"EACH_LANE {self._lane_of(target)} = {element};"
        elif isinstance(statement, Load) and statement.variable.storage is nodes.Storage.NUMBER:
            return f"{declared}{name} = particle_numbers(b, v);"
        elif isinstance(statement, Load):
            row = f"{self._rows(statement.variable)}[{self.operand(statement.index)}]"
            return f"{declared}{name} = {row}[v];"
        elif statement.op.per_lane:
            call = statement.op.vector.format(*map(self._lane_of, statement.operands))
            by_lane = f"LANE_BY_LANE {self._lane_of(target)} = {call};"
        else:
            return f"{declared}{name} = {self._operation(statement)};"
        return f"{declared}{name}; {by_lane}" if declared else by_lane

    def _operation(self, statement: Assign) -> str:
        """Return the C expression for an IR operation on SIMD vectors."""
        op, operands = statement.op, statement.operands
        type = self._lane_type(statement.target.type)
        first, *others = map(self._vector, operands)
        if op is ops.SELECT and self._varies(operands[0]):
            first = self._resized_mask(first, self._mask, type)
        elif op is ops.SELECT:
            first = self.operand(operands[0])
        elif op is ops.CONVERT and operands[0].type == "bool":
            first = f"-{first}"  # a true mask is -1
        text = op.vector.format(first, *others, type=type)
        if op.compares:
            return self._resized_mask(f"({text})", operands[0].type, self._mask)
        return text

    def _resized_mask(self, mask: str, type: str, other: str) -> str:
        """Return the C that converts a SIMD comparison mask to another type's lane width."""
        same = nodes.BITS[self._lane_type(type)] == nodes.BITS[other]
        return mask if same else f"TO({'int' if nodes.BITS[other] == 32 else 'long'}, {mask})"

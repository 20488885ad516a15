"""Lowers the expressions of C into the form. Operands are evaluated in the order that clang has."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from pycparser import c_ast

from ..description import PREVIOUS
from ..faults import Site
from ..ir import operations as ops
from ..ir.folding import ZERO, constant
from ..ir.nodes import BITS, FLOATS, Constant, Operand, Region, Variable
from . import opencl
from .names import Program, Symbol, split_subscripts
from .types import Type, Unsupported, common_type, literal, promoted, type_of
from .values import Array, Element, Number, Operators, Pointer, PointerVariable, Value, same_target

Binding = Element | Pointer | PointerVariable | Number


@dataclass
class Frame:
    """One call of a function. All calls are inlined."""

    program: Program
    end: Region
    result: Element | None
    bindings: dict[Symbol, Binding] = field(default_factory=dict)
    breaks: list[Region] = field(default_factory=list)
    continues: list[Region] = field(default_factory=list)
    call: c_ast.FuncCall | None = None  # within the library: the user's call that has led there


class Expressions:
    """The base of `Lowering`, which sets the attributes and defines what is left open here."""

    operations: Operators
    frame: Frame
    variables: Mapping[str, Variable]  # that the kernel gives
    written: str  # the name of the one that this snippet may change
    has_doubles: bool  # whether the model names that type

    def declared(self, symbol: Symbol) -> Binding:
        raise NotImplementedError

    def initialised(self, name: str, type: Type, initialiser: c_ast.Node | None) -> Binding:
        raise NotImplementedError

    def _value_of_FuncCall(self, node: c_ast.FuncCall) -> Value | None:
        raise NotImplementedError

    def note_position(self, node: c_ast.Node) -> None:
        if node.coord and self.frame.call is None:
            self.operations.position = self.frame.program.unit.position(node)

    def value(self, node: c_ast.Node) -> Value | None:
        method = getattr(self, f"_value_of_{type(node).__name__}", None)
        if method is None:
            kinds = {"StructRef": "a member", "Compound": "a statement expression"}
            raise Unsupported(f"uses {kinds.get(type(node).__name__, 'an extension of C')}")
        value: Value | None = method(node)
        return value

    def condition(self, node: c_ast.Node) -> Operand:
        return self.operations.as_type(self.value(node), "bool")

    def whole_constant(self, node: c_ast.Node) -> int:
        value = self.operations.number(self.value(node)).operand
        if not isinstance(value, Constant) or value.type in FLOATS:
            raise Unsupported("needs a constant integer")
        return int(value.value)

    def type_of(self, node: c_ast.Node) -> Type:
        return type_of(node, self.frame.program, self.operations.builder.real, self.whole_constant)

    def _value_of_Constant(self, node: c_ast.Constant) -> Value:
        return Number(literal(node.value, self.operations.builder.real))

    def _value_of_ExprList(self, node: c_ast.ExprList) -> Value | None:
        return [self.value(each) for each in node.exprs][-1]

    def _value_of_CompoundLiteral(self, node: c_ast.CompoundLiteral) -> Value:
        return self.read(self.initialised("an array", self.type_of(node.type), node.init))

    def _value_of_ID(self, node: c_ast.Node) -> Value:
        return self.read(self.place(node))

    _value_of_ArrayRef = _value_of_ID

    def read(self, place: Binding) -> Value:
        if isinstance(place, PointerVariable):
            if place.target is None:
                raise Unsupported("uses a pointer before the line that sets it")
            return place.target._replace(offset=self.operations.builder.load(place.offset))
        return self.operations.read(place) if isinstance(place, Element) else place

    def write(self, place: Binding, value: Value | None) -> Value:
        if isinstance(place, Element):
            return self.operations.write(place, value)
        if not isinstance(place, PointerVariable) or not isinstance(value, Pointer):
            raise Unsupported("assigns what cannot be assigned")
        same = value.array.variable.type == place.type.scalar and value.shape == place.type.shape
        if not same and self.frame.call is None:  # the library takes arrays of any numbers
            raise Unsupported("converts a pointer")
        if place.target and not same_target(place.target, value):
            raise Unsupported("points one pointer at two arrays")
        writable = value.array.writable and not place.type.is_const
        place.target = value._replace(array=value.array._replace(writable=writable))
        self.operations.builder.store(place.offset, value.offset)
        return value

    def place(self, node: c_ast.Node, spare: int = 0) -> Binding:
        """With `spare` 1, the address just past the end of an array is in range too."""
        if isinstance(node, c_ast.ID):
            return self._named(node)
        if isinstance(node, c_ast.ArrayRef):
            return self._subscript(node, spare)
        if isinstance(node, c_ast.UnaryOp) and node.op == "*":
            return self.operations.follow(self.value(node.expr))
        raise Unsupported(
            "uses a member" if isinstance(node, c_ast.StructRef) else "assigns to a value"
        )

    def _named(self, node: c_ast.ID) -> Binding:
        symbol, real = self.frame.program.symbols.get(node), self.operations.builder.real
        if symbol is None:
            if node.name not in opencl.CONSTANTS:
                raise Unsupported(
                    "uses " + node.name.replace("__clr_extension", "an extension of C")
                )
            type, value = opencl.CONSTANTS[node.name]
            wide = "double" if self.has_doubles else real
            return Number(constant(wide if type == "real" else type, value))
        if symbol.place:
            buffer, offset, shape = symbol.place
            length, writable = math.prod(shape), buffer == self.written
            if buffer == "x" and symbol.addressed and not shape:  # its neighbours are in range too
                whole = Array("x", self.variables["x"], 0, self.variables["x"].length, writable)
                return Element(whole, constant("int", offset))
            array = Array(
                symbol.name.replace(PREVIOUS, "previous."),
                self.variables[buffer],
                offset,
                length,
                writable,
            )
            return Pointer(array) if shape else Element(array)
        return self.frame.bindings.get(symbol) or self.declared(symbol)

    def _shape(self, root: c_ast.Node, pointer: Pointer, subscripts: int) -> tuple[int, ...]:
        """Return the shape of an array that is named, or nothing for a pointer."""
        symbol = self.frame.program.symbols.get(root)
        if symbol and symbol.place and subscripts > 1:
            return symbol.place.shape
        if symbol and isinstance(self._named(root), Pointer):
            return pointer.array.length // math.prod(pointer.shape), *pointer.shape
        return ()

    def _subscript(self, node: c_ast.ArrayRef, spare: int) -> Binding:
        (root, subscripts), operations = split_subscripts(node), self.operations
        self.note_position(root)
        pointer, position, builder = self.value(root), operations.position, operations.builder
        if not isinstance(pointer, Pointer):
            raise Unsupported("gives a subscript to something that is no array")
        shape = self._shape(root, pointer, len(subscripts))
        if len(subscripts) > max(len(shape), 1 + len(pointer.shape)):
            raise Unsupported("gives a subscript to a number")
        if not shape:
            found: Binding = pointer
            for each in subscripts:
                assert isinstance(found, Pointer)
                moved = operations.moved(found, operations.number(self.value(each)).operand)
                past = spare and not moved.shape  # it is checked when it is followed
                found = Element(moved.array, moved.offset) if past else operations.follow(moved)
            return found
        flat: Operand = ZERO
        for axis, (each, length) in enumerate(zip(subscripts, shape, strict=False)):
            site = Site(position, pointer.array.name, length, axis if len(shape) > 1 else None)
            index = operations.checked(self.value(each), site, spare)
            flat = builder.apply(
                ops.ADD,
                flat,
                builder.apply_constant(ops.MULTIPLY, index, math.prod(shape[axis + 1 :])),
            )
        rest = shape[len(subscripts) :]
        return Pointer(pointer.array, flat, rest[1:]) if rest else Element(pointer.array, flat)

    def _value_of_Assignment(self, node: c_ast.Assignment) -> Value:
        value, place = self.value(node.rvalue), self.place(node.lvalue)
        self.note_position(node)
        if node.op != "=":
            value = self.operations.binary(node.op[:-1], self.read(place), value)
        return self.write(place, value)

    def _value_of_BinaryOp(self, node: c_ast.BinaryOp) -> Value:
        if node.op not in ("&&", "||"):
            left, right = self.value(node.left), self.value(node.right)
            self.note_position(node.right)
            return self.operations.binary(node.op, left, right)
        builder, first = self.operations.builder, self.condition(node.left)
        if isinstance(first, Constant):
            decides = first.value == (node.op == "||")
            return Number(first if decides else self.condition(node.right))
        result, branch = builder.declare("bool"), builder.branch(first)
        with builder.into(branch.then if node.op == "&&" else branch.otherwise):
            builder.store(result, self.condition(node.right))
        with builder.into(branch.otherwise if node.op == "&&" else branch.then):
            builder.store(result, constant("bool", node.op == "||"))
        return Number(builder.load(result))

    def _value_of_TernaryOp(self, node: c_ast.TernaryOp) -> Value | None:
        operations, builder = self.operations, self.operations.builder
        chooser = operations.number(self.value(node.cond)).operand
        if chooser.type in FLOATS:
            raise Unsupported("has a real as the condition of ?:")
        chooser, start = builder.convert(chooser, "bool"), len(builder.body)
        branch, values = builder.branch(chooser), []
        for arm, each in (branch.then, node.iftrue), (branch.otherwise, node.iffalse):
            with builder.into(arm):
                values.append(self.value(each))
        first, second = values
        if first is None and second is None:
            return None
        if isinstance(first, Pointer) and isinstance(second, Pointer):
            if not same_target(first, second):
                raise Unsupported("chooses between two arrays")
            values = [Number(first.offset), Number(second.offset)]
        types = {operations.number(each).operand.type for each in values}
        type = "bool" if types == {"bool"} else common_type(*types)
        if isinstance(chooser, Constant) and not (branch.then or branch.otherwise):
            chosen = operations.as_type(values[not chooser.value], type)  # it may size an array
        else:
            result = builder.declare(type)
            builder.body.insert(start, builder.body.pop())
            for arm, value in zip((branch.then, branch.otherwise), values, strict=True):
                with builder.into(arm):
                    builder.store(result, operations.as_type(value, type))
            chosen = builder.load(result)
        if isinstance(first, Pointer) and isinstance(second, Pointer):
            return (second if first.array.writable else first)._replace(offset=chosen)
        return Number(chosen)

    def _value_of_Cast(self, node: c_ast.Cast) -> Value | None:
        type, value = self.type_of(node.to_type), self.value(node.expr)
        if type.scalar == "void" and not type.is_pointer:
            return None
        if type.is_pointer and isinstance(value, Pointer):
            if (value.array.variable.type, value.shape) == type[:2]:
                return value
        elif not (type.is_pointer or type.shape):
            operand = self.operations.number(value).operand
            return Number(self.operations.builder.convert(operand, type.scalar))
        raise Unsupported("converts a pointer")

    def _value_of_UnaryOp(self, node: c_ast.UnaryOp) -> Value:
        op, operations, builder = node.op, self.operations, self.operations.builder
        if op == "sizeof":
            return Number(constant("ulong", self._size_of(node.expr)))
        if op == "*":
            return self.read(self.place(node))
        if op == "&":
            place = self.place(node.expr, spare=1)
            if not isinstance(place, Element):
                raise Unsupported("takes the address of an array or of a pointer")
            return Pointer(place.array, place.offset)
        if op.endswith(("++", "--")):
            place = self.place(node.expr)
            before = self.read(place)
            after = self.write(place, operations.binary(op[-1], before, Number(constant("int", 1))))
            return before if op[0] == "p" else after
        if op == "!":
            return Number(builder.apply(ops.NOT, self.condition(node.expr)))
        number = operations.number(self.value(node.expr))
        if op == "-":
            return operations.negated(number)
        operand = builder.convert(number.operand, promoted(number.operand.type))
        if op == "~" and operand.type in FLOATS:
            raise Unsupported("applies ~ to a real")
        return (
            Number(builder.apply(ops.INVERT, operand))
            if op == "~"
            else number._replace(operand=operand)
        )

    def _size_of(self, node: c_ast.Node) -> int:
        root, subscripts = split_subscripts(node)
        symbol = self.frame.program.symbols.get(root)
        if isinstance(node, c_ast.Typename):
            type = self.type_of(node)
            if not type.is_pointer and type.scalar in BITS and None not in type.shape:
                return math.prod(filter(None, type.shape)) * BITS[type.scalar] // 8
        elif symbol and not symbol.place and isinstance(found := self._named(root), Pointer):
            rows = math.prod(found.shape[len(subscripts) - 1 :])
            if found.array.variable.type in BITS:
                return (
                    (rows if subscripts else found.array.length)
                    * BITS[found.array.variable.type]
                    // 8
                )
        raise Unsupported("takes the size of something other than a type or an array of its own")

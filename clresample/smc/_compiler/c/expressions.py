"""Lowers the expressions of C into the IR. Operands are evaluated in the order that clang has."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from pycparser import c_ast

from ..description import MOVING, PREVIOUS, STARTING, Header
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
    """The local bindings of one C function call, while that call is being inlined into the IR."""

    program: Program
    end: Region
    result: Element | None
    bindings: dict[Symbol, Binding] = field(default_factory=dict)
    breaks: list[Region] = field(default_factory=list)
    continues: list[Region] = field(default_factory=list)
    call: c_ast.FuncCall | None = None  # within the library: the user's call that has led there


class Expressions:
    """Translates C expressions into the IR. The method `_value_of_X` handles the syntax node X.

    It is the base of `_Lowering`, which sets the attributes and defines the abstract methods.
    """

    operations: Operators
    frame: Frame
    variables: Mapping[str, Variable]  # that the kernel gives
    written: str  # the name of the one that this snippet may change
    has_doubles: bool  # whether the model names that type
    timed_snippet: str  # the snippet's name if the model has `dt`, and else ""

    def declared(self, symbol: Symbol) -> Binding:
        """Return the storage or value of a symbol that is declared outside the current function."""
        raise NotImplementedError

    def initialised(self, name: str, type: Type, initialiser: c_ast.Node | None) -> Binding:
        """Create an object of a type, initialise it, and return its binding."""
        raise NotImplementedError

    def _value_of_FuncCall(self, node: c_ast.FuncCall) -> Value | None:
        raise NotImplementedError

    def note_position(self, node: c_ast.Node) -> None:
        """Remember a syntax node's line for error messages, unless the node is library code."""
        if node.coord and self.frame.call is None:
            self.operations.position = self.frame.program.unit.position(node)

    def value(self, node: c_ast.Node) -> Value | None:
        """Lower an expression, and return its value, or None if it is void."""
        method = getattr(self, f"_value_of_{type(node).__name__}", None)
        if method is None:
            kinds = {"StructRef": "a member", "Compound": "a statement expression"}
            raise Unsupported(f"uses {kinds.get(type(node).__name__, 'an extension of C')}")
        value: Value | None = method(node)
        return value

    def condition(self, node: c_ast.Node) -> Operand:
        return self.operations.as_type(self.value(node), "bool")

    def whole_constant(self, node: c_ast.Node) -> int:
        """Evaluate an integer constant expression."""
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
        """Load the value of a C variable or other lvalue."""
        if isinstance(place, PointerVariable):
            if place.target is None:
                raise Unsupported("uses a pointer before the line that sets it")
            return place.target._replace(offset=self.operations.builder.load(place.offset))
        return self.operations.read(place) if isinstance(place, Element) else place

    def write(self, place: Binding, value: Value | None) -> Value:
        """Store a value in a C variable or other lvalue, and return the value of the assignment."""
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
        """Lower an expression as an lvalue.

        If `spare` is 1, the address just past the end of an array is in range too.
        """
        if isinstance(node, c_ast.ID):
            return self._named(node)
        if isinstance(node, c_ast.ArrayRef):
            return self._subscript(node, spare)
        if isinstance(node, c_ast.UnaryOp) and node.op == "*":
            return self.operations.follow(self.value(node.expr))
        is_member = isinstance(node, c_ast.StructRef)
        raise Unsupported("uses a member" if is_member else "assigns to a value")

    def _named(self, node: c_ast.ID) -> Binding:
        """Return the storage or value that a C identifier refers to."""
        symbol, real = self.frame.program.symbols.get(node), self.operations.builder.real
        if symbol is None:
            if node.name not in opencl.CONSTANTS:
                what = node.name.replace("__clr_extension", "an extension of C")
                raise Unsupported(f"uses {what}")
            type, value = opencl.CONSTANTS[node.name]
            wide = "double" if self.has_doubles else real
            return Number(constant(wide if type == "real" else type, value))
        if symbol.place:
            buffer, offset, shape = symbol.place
            length, writable = math.prod(shape), buffer == self.written
            if buffer == "x" and symbol.addressed and not shape:  # its neighbours are in range too
                whole = Array("x", self.variables["x"], 0, self.variables["x"].length, writable)
                return Element(whole, constant("int", offset))
            name = symbol.name.replace(PREVIOUS, "previous.")
            array = Array(name, self.variables[buffer], offset, length, writable)
            if self.timed_snippet in MOVING and name == "dt":  # from where it can be hoisted
                array = array._replace(start=Header.LENGTH.value)
            elif self.timed_snippet in STARTING + MOVING and buffer == "inputs":
                array = array._replace(shift=self.variables["row"])
            return Pointer(array) if shape else Element(array)
        return self.frame.bindings.get(symbol) or self.declared(symbol)

    def _shape(self, root: c_ast.Node, pointer: Pointer, subscripts: int) -> tuple[int, ...]:
        """Return the shape against which to check subscripts, or () if `root` is a mere pointer."""
        symbol = self.frame.program.symbols.get(root)
        if symbol and symbol.place and subscripts > 1:
            return symbol.place.shape
        if symbol and isinstance(self._named(root), Pointer):
            return pointer.array.length // math.prod(pointer.shape), *pointer.shape
        return ()

    def _subscript(self, node: c_ast.ArrayRef, spare: int) -> Binding:
        """Lower `a[i][j]...` as an lvalue, with a bounds check on each axis of an array."""
        (root, subscripts), operations = split_subscripts(node), self.operations
        self.note_position(root)
        pointer, position, builder = self.value(root), operations.position, operations.builder
        if not isinstance(pointer, Pointer):
            raise Unsupported("gives a subscript to something that is no array")
        shape = self._shape(root, pointer, len(subscripts))
        if len(subscripts) > max(len(shape), 1 + len(pointer.shape)):
            raise Unsupported("gives a subscript to a number")
        if not shape:
            target: Binding = pointer
            for each in subscripts:
                assert isinstance(target, Pointer)
                moved = operations.moved(target, operations.number(self.value(each)).operand)
                past = spare and not moved.shape  # it is checked when it is followed
                target = Element(moved.array, moved.offset) if past else operations.follow(moved)
            return target
        flat: Operand = ZERO
        for axis, (each, length) in enumerate(zip(subscripts, shape, strict=False)):
            site = Site(position, pointer.array.name, length, axis if len(shape) > 1 else None)
            index = operations.checked(self.value(each), site, spare)
            term = builder.apply_constant(ops.MULTIPLY, index, math.prod(shape[axis + 1 :]))
            flat = builder.apply(ops.ADD, flat, term)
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
        condition = operations.number(self.value(node.cond)).operand
        if condition.type in FLOATS:
            raise Unsupported("has a real as the condition of ?:")
        condition, start = builder.convert(condition, "bool"), len(builder.body)
        branch, values = builder.branch(condition), []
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
        if isinstance(condition, Constant) and not (branch.then or branch.otherwise):
            chosen = operations.as_type(values[not condition.value], type)  # it may size an array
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
        if op != "~":
            return number._replace(operand=operand)
        if operand.type in FLOATS:
            raise Unsupported("applies ~ to a real")
        return Number(builder.apply(ops.INVERT, operand))

    def _size_of(self, node: c_ast.Node) -> int:
        """Evaluate `sizeof`, for a type or for an array that the user has declared."""
        root, subscripts = split_subscripts(node)
        symbol = self.frame.program.symbols.get(root)
        if isinstance(node, c_ast.Typename):
            type = self.type_of(node)
            if not type.is_pointer and type.scalar in BITS and None not in type.shape:
                return math.prod(filter(None, type.shape)) * BITS[type.scalar] // 8
        elif symbol and not symbol.place and isinstance(named := self._named(root), Pointer):
            row = math.prod(named.shape[len(subscripts) - 1 :])
            if bits := BITS.get(named.array.variable.type):
                return (row if subscripts else named.array.length) * bits // 8
        raise Unsupported("takes the size of something other than a type or an array of its own")

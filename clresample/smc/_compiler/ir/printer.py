"""Prints the IR as indented text, for tests and debugging."""

from __future__ import annotations

from collections.abc import Iterator

from . import nodes
from .nodes import Body, Constant, Operand, Region, Statement, Temporary, Variable

_PREFIXES = {Temporary: "%", Variable: "local", Region: "region"}


def format_ir(body: Body) -> str:
    """Format IR as text, with a line for each statement. Unnamed values are numbered in order."""
    return "\n".join(_Printer().lines(body, ""))


class _Printer:
    """Formats statements, and keeps the names that it has given to unnamed nodes."""

    def __init__(self) -> None:
        self._names: dict[Temporary | Variable | Region, str] = {}

    def _name(self, node: Operand | Variable | Region) -> str:
        if isinstance(node, Constant):
            return node.spelling
        if isinstance(node, Variable) and node.name:
            return node.name
        return self._names.setdefault(node, f"{_PREFIXES[type(node)]}{len(self._names)}")

    def lines(self, body: Body, indent: str) -> Iterator[str]:
        for statement in body:
            yield indent + self._line(statement)
            for k, inner in enumerate(nodes.bodies_of(statement)):
                yield from [f"{indent}else"] if k and inner else []
                yield from self.lines(inner, indent + "  ")

    def _line(self, statement: Statement) -> str:
        name, operands = self._name, list(map(self._name, nodes.operands_of(statement)))
        match statement:
            case nodes.Assign(target, op):
                return f"{name(target)} = {op.name} {', '.join(operands)}"
            case nodes.Draw(target, distribution, site):
                return f"{name(target)} = draw {distribution.value}@{site} {', '.join(operands)}"
            case nodes.Load(target, variable):
                return f"{name(target)} = {name(variable)}[{operands[0]}]"
            case nodes.Store(variable):
                return f"{name(variable)}[{operands[0]}] = {operands[1]}"
            case nodes.Declare(variable):
                return f"{variable.type} {name(variable)}[{variable.length}]"
            case nodes.Copy(variable, source, columns):
                value = name(source) if source else 0
                return f"{name(variable)}[{columns.start}:{columns.stop}] = {value}"
            case nodes.Call(snippet, previous, prologue):
                argument = name(previous) if previous else ""
                return f"{'prologue' if prologue else 'call'} {snippet}({argument})"
            case Region():
                return name(statement)
            case nodes.Exit(region):
                return f"exit {name(region)}"
        return f"{type(statement).__name__.lower()} {', '.join(operands)}".rstrip()

"""Finds counted loops, and how often each draw can run. That decides whether draws are deferred.

A deferred draw gives NaN until it has been made (kernels/smc/context.cl.mako). So a snippet defers
only if no value can keep it from ending, or lead it outside an array.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from ._tokens import TYPE, Code, Span, is_name

_HEADER = re.compile(r"(?:\w+ )*(\w+) = (\d+) ; \1 (<=?) (\d+) ; (?:\1 \+\+|\+\+ \1|\1 \+= 1)")
_CHANGES = re.compile(r"\+\+|--|(?:<<|>>|[-+*/%&|^])?=")


class Loop(NamedTuple):
    variable: str
    trips: int
    end: int


class Facts(NamedTuple):
    """What the translation has learnt, by the code and the index of a token."""

    constants: Mapping[str, str]  # the macros that stand for a number
    bodies: Mapping[str, Span]  # of the functions and the macros
    macros: frozenset[str]
    sites: Mapping[tuple[Code, int], Mapping[int, int | None]]  # how often a call draws at each
    checked: frozenset[tuple[Code, int]]  # opening brackets


def counted_loop(code: Code, k: int, constants: Mapping[str, str]) -> Loop | None:
    """Describe the `for` at k, if it counts from one number to another in steps of 1."""
    closer = code.closer(k + 1)
    found = _HEADER.fullmatch(
        " ".join(constants.get(code[j], code[j]) for j in range(k + 2, closer))
    )
    if not found:
        return None
    variable, end = found[1], code.statement_end(k)
    for j in range(closer + 1, end):
        changed = _CHANGES.fullmatch(code[j + 1]) or code[j - 1] in ("++", "--", "&")
        if code[j] == variable and changed:
            return None
    return Loop(variable, max(int(found[4]) + (found[3] == "<=") - int(found[2]), 0), end)


def count_draws(span: Span, facts: Facts, calling: tuple[str, ...] = ()) -> Counter[int] | None:
    """Count the most draws at each site, or return None if the code is not safe to defer."""
    code, counts = span.code, Counter[int]()
    loops: list[Loop] = []
    for k in span.indices():
        loops, text = [loop for loop in loops if k <= loop.end], code[k]
        inner: Mapping[int, int | None] | None = facts.sites.get((code, k), {})
        if text == "for":
            loop = counted_loop(code, k, facts.constants)
            if loop is None:
                return None
            loops.append(loop)
        elif text in facts.bodies and code.is_variable(k) and text not in calling:
            inner = count_draws(facts.bodies[text], facts, (*calling, text))
        elif text in ("while", "do", "goto") or _is_unchecked_access(code, k, loops, facts):
            return None
        # A macro may repeat its arguments, or put them in a loop.
        if inner is None or (text in facts.macros and _has_draw(code, k + 1, facts)):
            return None
        for site, times in inner.items():
            if times is None:
                return None
            for loop in loops:
                times *= loop.trips
            counts[site] += times
    return counts


def _has_draw(code: Code, k: int, facts: Facts) -> bool:
    inside = range(k, code.closer(k)) if code[k] == "(" else ()
    return any((code, j) in facts.sites or code[j] in facts.bodies for j in inside)


def _is_unchecked_access(code: Code, k: int, loops: list[Loop], facts: Facts) -> bool:
    if code[k] == "[" and (code, k) not in facts.checked:
        known = {loop.variable for loop in loops} | set(facts.constants)
        return any(is_name(code[j]) and code[j] not in known for j in range(k, code.closer(k)))
    # A pointer can lead anywhere: any declaration of one, or a * with nothing to multiply.
    before = code[k - 1]
    operand = before in (")", "]", "++", "--") or before[:1].isalnum() or before[:1] in ("_", ".")
    return code[k] == "*" and (bool(TYPE.fullmatch(before)) or before == "return" or not operand)

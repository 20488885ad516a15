"""Splits OpenCL C into tokens, and finds its brackets, declarations, macros and functions.

A parser would need the preprocessor, and the rewritten code has to keep the user's lines.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

_TOKEN = re.compile(
    r"""((?:\s|\\\n|//[^\n]*|/\*.*?\*/)*)
    ("(?:\\.|[^"\n])*" | '(?:\\.|[^'\n])*' | \.?\d(?:[eEpP][-+]|[\w.])* | \w+
     | \+\+ | -- | -> | && | \|\| | \#\# | (?:<<|>>|[-+*/%&|^<>=!])= | << | >> | \S | \Z)""",
    re.S | re.X,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_STATEMENT_WORDS = {"return", "else", "do", "case", "goto", "sizeof"}
TYPE = re.compile(
    r"real|bool|void|const|size_t|unsigned|(?:u?(?:char|short|int|long)|float|double)\d*"
)


@dataclass
class Token:
    text: str  # as the user wrote it
    line: int
    space: str  # what comes before it, with any comments
    directive: int  # the number of the preprocessor line that it is on, or 0
    output: str  # as the compiler gets it


def is_name(text: str) -> bool:
    return text.isidentifier()


class Span(NamedTuple):
    """Some tokens of a piece of code: a whole snippet, or a macro's or function's body."""

    code: Code
    begin: int
    end: int

    def indices(self) -> Iterator[int]:
        """Go through the tokens, but not through directives that lie among them."""
        own = self.code.tokens[self.begin].directive if self.code[self.begin - 1] else 0
        return (k for k in range(self.begin, self.end) if self.code.tokens[k].directive == own)

    def names(self) -> set[str]:
        """Return the names that it mentions, other than the members of structs."""
        return {self.code[k] for k in self.indices() if self.code.is_variable(k)}

    def declared(self) -> set[str]:
        code, found, depth, declaring = self.code, set(), 0, None
        for k in self.indices():
            text, before = code[k], code[k - 1]
            depth += (text in _CLOSERS) - (text in _CLOSERS.values())
            if text == ";" or (declaring is not None and depth < declaring):
                declaring = None
            if not is_name(text) or TYPE.fullmatch(text):
                continue
            after_type = is_name(before) and before not in _STATEMENT_WORDS and k > self.begin
            after_type = after_type and code.tokens[k - 1].directive == code.tokens[k].directive
            pointer = before == "*" and bool(TYPE.fullmatch(code[k - 2]))
            if (
                after_type
                or pointer
                or (declaring == depth and "," in (before, before == "*" and code[k - 2]))
            ):
                found.add(text)
                declaring = depth
        return found


class Function(NamedTuple):
    heads: list[int]  # where its name stands, in its prototypes and its definition
    whole: Span  # from its parameters to the end of its body
    body: int  # its opening brace


class Code:
    def __init__(self, name: str, text: str) -> None:
        self.name, self.text = name, text
        self.tokens: list[Token] = []
        line, directive = 1, 0
        for space, word in _TOKEN.findall(text):
            line += space.count("\n")
            if "\n" in re.sub(r"\\\n|/\*.*?\*/", "", space, flags=re.S) or not self.tokens:
                directive = line if word == "#" else 0
            self.tokens.append(Token(word, line, space, directive, word))
            if not word:
                break

    def __getitem__(self, k: int) -> str:
        return self.tokens[k].text if 0 <= k < len(self.tokens) else ""

    @property
    def whole(self) -> Span:
        return Span(self, 0, len(self.tokens))

    @property
    def output(self) -> str:
        return "".join(token.space + token.output for token in self.tokens)

    def is_variable(self, k: int) -> bool:
        return is_name(self[k]) and self[k - 1] not in (".", "->")

    def closer(self, k: int) -> int:
        """Return where the bracket at k closes, or the end of the code."""
        depth = 0
        for j in range(k, len(self.tokens)):
            depth += (self[j] == self[k]) - (self[j] == _CLOSERS.get(self[k]))
            if depth == 0:
                return j
        return len(self.tokens) - 1

    def arguments(self, k: int) -> list[list[str]]:
        """Return the tokens of each argument of the call that opens at k."""
        found: list[list[str]] = [[]]
        depth = 0
        for j in range(k + 1, self.closer(k)):
            depth += (self[j] in _CLOSERS) - (self[j] in _CLOSERS.values())
            if self[j] == "," and depth == 0:
                found.append([])
            else:
                found[-1].append(self[j])
        return found if found[0] else []

    def statement_end(self, k: int) -> int:
        """Return the last token of the statement that begins at k."""
        if self[k] == "{":
            return self.closer(k)
        if self[k] in ("for", "while", "switch", "if"):
            end = self.statement_end(self.closer(k + 1) + 1)
            return (
                self.statement_end(end + 2) if self[k] == "if" and self[end + 1] == "else" else end
            )
        while self[k] not in (";", ""):
            k = self.closer(k) + 1 if self[k] in _CLOSERS else k + 1
        return k

    def macros(self) -> dict[str, tuple[set[str], Span]]:
        """Return the parameters and the body of each macro."""
        found = {}
        for k, token in enumerate(self.tokens):
            if token.directive and token.text == "#" and self[k + 1] == "define" and self[k + 2]:
                takes = self[k + 3] == "(" and not self.tokens[k + 3].space
                begin = end = self.closer(k + 3) + 1 if takes else k + 3
                while self[end] and self.tokens[end].directive == token.directive:
                    end += 1
                parameters = {self[j] for j in range(k + 3, begin)}
                found[self[k + 2]] = parameters, Span(self, min(begin, len(self.tokens) - 1), end)
        return found

    def file_scope(self) -> tuple[dict[str, Function], set[str]]:
        """Return the functions that a preamble defines, and all its names at file scope."""
        heads: dict[str, list[int]] = {}
        functions, names, k, initialising = {}, set(), 0, False
        while self[k]:
            if self.tokens[k].directive:
                k += 1
                continue
            initialising = self[k] == "=" or (initialising and self[k] not in (";", ","))
            if is_name(self[k]) and not initialising:
                names.add(self[k])
                if self[k + 1] == "(" and (is_name(self[k - 1]) or self[k - 1] in ("*", ")")):
                    heads.setdefault(self[k], []).append(k)
                    body = self.closer(k + 1) + 1
                    if self[body] == "{":
                        whole = Span(self, k + 1, self.closer(body))
                        functions[self[k]] = Function(heads[self[k]], whole, body)
            if self[k] == "{" and "enum" in (self[k - 1], self[k - 2]):
                names |= Span(self, k, self.closer(k)).names()
            k = self.closer(k) + 1 if self[k] in _CLOSERS else k + 1
        return functions, names

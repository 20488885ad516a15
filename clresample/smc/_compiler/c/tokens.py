"""Splits snippets into tokens."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from ..faults import Position

_TOKEN = re.compile(
    r"""(?P<CPP_WS>[^\S\n]+|\n) | \\(?P<CPP_LINECONT>[ \t]*)\n
    | (?P<CPP_COMMENT1>/\*.*?\*/) | (?P<CPP_COMMENT2>//(?:\\\n|[^\n])*)
    | (?P<CPP_STRING>"(?:\\.|[^"\n\\])*") | (?P<CPP_CHAR>'(?:\\.|[^'\n\\])*')
    | (?P<CPP_INTEGER>\.?\d(?:[eEpP][-+]|[\w.])*) | (?P<CPP_ID>[\w$]+)
    | (?P<other>\.\.\. | \+\+ | -- | -> | && | \|\| | \#\# | <[:%] | [:%]>
    | (?:<<|>>|[-+*/%&|^<>=!])= | << | >> | .)""",
    re.S | re.X,
)
SPACES = ("CPP_WS", "CPP_LINECONT", "CPP_COMMENT1", "CPP_COMMENT2")
_DIGRAPHS = {"<:": "[", ":>": "]", "<%": "{", "%>": "}"}
# What `pcpp` calls the operators that it evaluates.
_OPERATORS = dict(
    zip(
        "## + - * / % | & ~ ^ < > ! ? ( ) , : << <= >> >= || && == !=".split(),  # noqa: SIM905
        "DPOUND PLUS MINUS STAR FSLASH PERCENT BAR AMPERSAND TILDE HAT LESS GREATER EXCLAMATION "  # noqa: SIM905
        "QUESTION LPAREN RPAREN COMMA COLON LSHIFT LESSEQUAL RSHIFT GREATEREQUAL LOGICALOR "
        "LOGICALAND EQUALITY INEQUALITY".split(),
        strict=True,
    )
)

# In a snippet these calls mean the library's draws, whatever the model has defined by their names.
ALWAYS_LIBRARY_CALLS = {
    **dict.fromkeys(["normal", "uniform", "exponential"], 0),
    **{"gamma": 1, "loggamma": 1, "beta": 2, "integers": 2},
}
LIBRARY_PREFIX = "clr_own_"  # a prefix that hides such a call from a macro


class Token(NamedTuple):
    text: str
    position: Position


class Lexeme:
    """A token as `pcpp` wants it."""

    def __init__(self, type: str, value: str, lineno: int) -> None:
        self.type, self.value, self.lineno, self.source = type, value, lineno, ""

    def __copy__(self) -> Lexeme:
        twin = Lexeme.__new__(Lexeme)
        vars(twin).update(vars(self))
        return twin


class Lexer:
    """Takes the place of `pcpp`'s own, which would find a macro `e` in 1e-3, or `f` in 0.5f."""

    def __init__(self) -> None:
        self.lineno = 1
        self._matches: Iterator[re.Match[str]] = iter(())

    def input(self, text: str) -> None:
        self._matches = _TOKEN.finditer(text)

    def clone(self) -> Lexer:
        return Lexer()

    def token(self) -> Lexeme | None:
        found = next(self._matches, None)
        if found is None:
            return None
        kind, line = str(found.lastgroup), self.lineno
        self.lineno += found[0].count("\n")
        text = found[kind]
        return Lexeme(f"CPP_{_OPERATORS[text]}" if text in _OPERATORS else kind, text, line)


def lexemes(text: str) -> list[Lexeme]:
    lexer = Lexer()
    lexer.input(text)
    return list(iter(lexer.token, None))


def positions_in(snippet: str, text: str) -> list[Position]:
    return [Position(snippet, k, line.strip()) for k, line in enumerate(text.split("\n"), 1)]


def as_tokens(found: list[Lexeme], positions: list[Position]) -> list[Token]:
    return [
        Token(
            _DIGRAPHS.get(each.value, each.value), positions[min(each.lineno, len(positions)) - 1]
        )
        for each in found
        if each.type not in SPACES
    ]


def tokens_of(snippet: str, text: str) -> list[Token]:
    return as_tokens(lexemes(text), positions_in(snippet, text))


def closing_bracket(words: list[str], opener: int) -> int:
    """Return where a bracket closes, or the end."""
    depth, pair = 0, (words[opener], {"(": ")", "[": "]", "{": "}"}.get(words[opener]))
    for k in range(opener, len(words)):
        depth += (words[k] == pair[0]) - (words[k] == pair[1])
        if depth == 0:
            return k
    return len(words) - 1

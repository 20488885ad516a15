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
    """A token of C, and the line that it came from."""

    text: str
    position: Position


class Lexeme:
    """A token or a run of white space, with the attributes that `pcpp` expects of a lexer."""

    def __init__(self, type: str, value: str, lineno: int) -> None:
        self.type, self.value, self.lineno, self.source = type, value, lineno, ""

    def __copy__(self) -> Lexeme:
        twin = Lexeme.__new__(Lexeme)
        vars(twin).update(vars(self))
        return twin


class Lexer:
    """A lexer for `pcpp`. Its default one would find a macro `e` in 1e-3, or `f` in 0.5f."""

    def __init__(self) -> None:
        self.lineno = 1
        self._matches: Iterator[re.Match[str]] = iter(())

    def input(self, text: str) -> None:
        self._matches = _TOKEN.finditer(text)

    def clone(self) -> Lexer:
        return Lexer()

    def token(self) -> Lexeme | None:
        match = next(self._matches, None)
        if match is None:
            return None
        kind, line = str(match.lastgroup), self.lineno
        self.lineno += match[0].count("\n")
        text = match[kind]
        return Lexeme(f"CPP_{_OPERATORS[text]}" if text in _OPERATORS else kind, text, line)


def lexemes(text: str) -> list[Lexeme]:
    """Split a text into lexemes, with its white space and comments."""
    lexer = Lexer()
    lexer.input(text)
    return list(iter(lexer.token, None))


def positions_in(snippet: str, text: str) -> list[Position]:
    """Return a source position, for error messages, for each line of a model's C."""
    return [Position(snippet, k, line.strip()) for k, line in enumerate(text.split("\n"), 1)]


def as_tokens(scanned: list[Lexeme], positions: list[Position]) -> list[Token]:
    """Turn lexemes into tokens: drop white space and comments, and respell digraphs."""
    words = (each for each in scanned if each.type not in SPACES)
    located = ((x.value, positions[min(x.lineno, len(positions)) - 1]) for x in words)
    return [Token(_DIGRAPHS.get(text, text), position) for text, position in located]


def tokens_of(snippet: str, text: str) -> list[Token]:
    """Return the tokens of a snippet, without preprocessing it."""
    return as_tokens(lexemes(text), positions_in(snippet, text))


def closing_bracket(words: list[str], opener: int) -> int:
    """Return the index of the bracket that matches `words[opener]`, or else the last index."""
    depth, pair = 0, (words[opener], {"(": ")", "[": "]", "{": "}"}.get(words[opener]))
    for k in range(opener, len(words)):
        depth += (words[k] == pair[0]) - (words[k] == pair[1])
        if depth == 0:
            return k
    return len(words) - 1

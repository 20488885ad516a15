"""Parses the tokens of a model with `pycparser`.

The parser knows only standard C, so it is given one token on each line, without the extensions of
OpenCL and GNU. A node's line is then the number of its token, and the tokens themselves keep all
that the user wrote.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from pycparser import c_ast, c_parser

from ..faults import Position
from . import advice, opencl
from .tokens import Token, closing_bracket

SNIPPET = "clr_snippet_"  # begins the name of the function that a snippet becomes
EXTENSION = "__clr_extension"  # stands in the tree for what only the driver understands
_UNSEEN = {*opencl.SPACES, "kernel", "__kernel", "__extension__", "__restrict", "__restrict__"}
_RESPELT = {
    **dict.fromkeys(["__inline", "__inline__"], "inline"),
    **dict.fromkeys(["vec_step", "__alignof__", "__alignof", "_Alignof"], f"{EXTENSION} + sizeof"),
    **{"__const": "const", "__volatile__": "volatile", "__auto_type": "event_t"},
    "offsetof": "clr_offsetof",  # a keyword to the parser alone
}
_HARMLESS = re.compile(
    r"(?:__)?(?:always_inline|noinline|unused|used|const|pure|aligned|opencl_unroll_hint|fallthrough"
    r"|overloadable|hot|cold|packed)(?:__)?|\W+|\d+"
)


class TranslationUnit:
    """A preamble and snippets, or the library, parsed as one file."""

    def __init__(self, parts: Mapping[str, list[Token]]) -> None:
        self.tokens: list[Token] = []
        for name, tokens in parts.items():
            _require_matching_braces(tokens)
            tokens = list(_without_pragmas(tokens))
            if name not in ("preamble", "library"):
                ends = [each.position for each in tokens] or [Position(name, 1, "")]
                heading = "void", SNIPPET + name, "(", "void", ")", "{"
                tokens = [*(Token(x, ends[0]) for x in heading), *tokens, Token("}", ends[-1])]
            self.tokens += tokens
        self.words = [each.text for each in self.tokens]
        self.attribute: Token | None = None  # the first that may change what a type means
        self.tree = self._parse(self._standard_words())

    def index(self, node: c_ast.Node) -> int:
        """Return the index of a syntax node's token.

        It is exact for a name, and else approximate.
        """
        return int(node.coord.line) - 2

    def position(self, node: c_ast.Node) -> Position:
        return self.tokens[self.index(node)].position

    def _standard_words(self) -> list[str]:
        """Return the tokens as text for the parser, with OpenCL's extensions as standard C."""
        words = self.words
        shown = ["" if each in _UNSEEN else _RESPELT.get(each, each) for each in words]
        for k, word in enumerate(words):
            opens = words[k + 1 : k + 2] == ["("]
            if word in ("__attribute__", "__attribute") and opens:
                end = closing_bracket(words, k + 1) + 1
                if not all(map(_HARMLESS.fullmatch, words[k + 1 : end])):
                    self.attribute = self.attribute or self.tokens[k]
                shown[k:end] = [""] * (end - k)
            elif word in ("__typeof__", "__typeof") and opens:
                shown[k] = "struct { char clr_size[sizeof"
                shown[closing_bracket(words, k + 1)] += "]; }"
            elif word == "?" and words[k + 1 : k + 2] == [":"]:
                shown[k] += " " + EXTENSION
            elif word == "..." and words[k - 1] != ",":  # a range of cases
                shown[k] = f"+ {EXTENSION} +"
            elif word == "(" and words[k + 1 : k + 2] == ["{"] and shown[k]:
                # Older parsers take a statement expression only where it stands alone.
                shown[k] += "("
                shown[closing_bracket(words, k)] += ")"
            elif not word.isascii() and word.isidentifier():
                shown[k] = "clr_" + word.encode().hex()
            elif re.fullmatch(r"\.?\d.*[hH]", word):  # a literal of type half
                shown[k] = EXTENSION
        return shown

    def _parse(self, shown: list[str]) -> c_ast.FileAST:
        types = sorted({"real", "event_t", *filter(opencl.TYPE.fullmatch, set(self.words))})
        heading = f"typedef int {', '.join(types)};\n"
        try:
            tree = c_parser.CParser().parse(heading + "\n".join(shown))
        except c_parser.ParseError:
            raise self._syntax_error(heading, shown) from None
        del tree.ext[: len(types)]
        return tree

    def _syntax_error(self, heading: str, shown: list[str]) -> ValueError:
        """Parse again to find the token at which parsing fails, and return the error for it.

        Some of the parser's errors have a file but no line, so each token gets a file.
        """
        k, text = 0, "".join(f'# 1 "{k}"\n{word}\n' for k, word in enumerate(shown))
        try:
            c_parser.CParser().parse(heading + text)
        except c_parser.ParseError as error:
            number = re.match(r"\d+", str(error))
            k = int(number[0]) if number else len(shown) - 1
        token, before = self.tokens[k], self.tokens[max(k - 1, 0)]
        ends = token.position != before.position or token.text == "}"
        if ends and before.text not in ";{}" and before.position.snippet == token.position.snippet:
            return advice.refusal(before.position, "the statement does not end", "Is a ; missing?")
        return advice.refusal(token.position, f"unexpected `{token.text}`")


def _without_pragmas(tokens: list[Token]) -> Iterator[Token]:
    """Drop the four tokens of each `_Pragma("...")`."""
    skipped = 0
    for each in tokens:
        skipped = 4 if each.text == "_Pragma" else max(skipped - 1, 0)
        if not skipped:
            yield each


def _require_matching_braces(tokens: list[Token]) -> None:
    depth = 0
    for text, position in tokens:
        depth += (text == "{") - (text == "}")
        if depth < 0:
            raise ValueError(position.message("closes a brace that it has not opened."))
    if depth:
        raise ValueError(tokens[-1].position.message("ends with a brace still open."))

"""The C preprocessor of `pcpp`, with what an OpenCL compiler would have defined."""

from __future__ import annotations

import re
from collections.abc import Mapping, MutableSequence

import pcpp
from pcpp.evaluator import Value

from ..faults import Position
from . import opencl, tokens
from .tokens import ALWAYS_LIBRARY_CALLS, LIBRARY_PREFIX, SPACES, Lexeme, Lexer, Token

_LIMITS = "RADIX", "DIG", "MANT_DIG", "MAX_EXP", "MIN_EXP", "MAX_10_EXP", "MIN_10_EXP"
_PREDEFINED = {
    **dict.fromkeys(["__OPENCL_VERSION__", "__OPENCL_C_VERSION__", "CL_VERSION_1_2"], 120),
    **{"CL_VERSION_1_0": 100, "CL_VERSION_1_1": 110, "__ENDIAN_LITTLE__": 1, "NULL": 0},
    **{"CHAR_BIT": 8, "CHAR_MAX": 127, "CHAR_MIN": -128, "SCHAR_MAX": 127, "SCHAR_MIN": -128},
    **{"UCHAR_MAX": 255, "SHRT_MAX": 2**15 - 1, "SHRT_MIN": -(2**15), "USHRT_MAX": 2**16 - 1},
    **dict(zip([f"FLT_{x}" for x in _LIMITS], (2, 6, 24, 128, -125, 38, -37), strict=True)),
    **dict(zip([f"DBL_{x}" for x in _LIMITS], (2, 15, 53, 1024, -1021, 308, -307), strict=True)),
}


def preprocess(texts: Mapping[str, str], fp64: bool) -> tuple[dict[str, list[Token]], list[str]]:
    """Preprocess the snippets. Return the tokens of each, and the pragmas that enable extensions.

    A macro lasts from one snippet into the next.
    """
    preprocessor = _Preprocessor(fp64)
    pattern = rf"#\s*define\s+({'|'.join(ALWAYS_LIBRARY_CALLS)})\b"
    shadowed = set(re.findall(pattern, "\n".join(texts.values())))
    expanded = {
        name: preprocessor.run(_hide_draws(name, text, shadowed), tokens.positions_in(name, text))
        for name, text in texts.items()
    }
    return expanded, preprocessor.extensions


def _hide_draws(snippet: str, text: str, names: set[str]) -> str:
    """Rename the calls of random draws in some C, so that macros in `names` do not expand them."""
    if not names or snippet == "preamble":
        return text
    lexemes = tokens.lexemes(text)
    words = [each for each in lexemes if each.type not in SPACES]
    values = [each.value for each in words]
    for k, word in enumerate(words):
        called = values[k + 1 : k + 2] == ["("] and values[k - 1] != "define"
        count = _count_arguments(values, k + 1) if called and word.value in names else None
        if count is not None and count == ALWAYS_LIBRARY_CALLS[word.value]:
            word.value = LIBRARY_PREFIX + word.value
    return "".join("\\\n" if each.type == "CPP_LINECONT" else each.value for each in lexemes)


def _count_arguments(words: list[str], opener: int) -> int:
    """Count the arguments of the call whose parenthesis opens at `opener`."""
    end, count, k = tokens.closing_bracket(words, opener), 1, opener + 1
    while k < end:
        count += words[k] == ","
        k = tokens.closing_bracket(words, k) + 1 if words[k] in "([{" else k + 1
    return count if end > opener + 1 else 0


def _remainder(operands: MutableSequence[Value]) -> None:
    """Evaluate `a % b` with C's sign. `pcpp` has Python's."""
    a, b = Value(operands[1]), Value(operands[3])
    try:
        operands[0] = a - a / b * b
    except ZeroDivisionError as error:
        operands[0] = Value(0, exception=error)


class _Preprocessor(pcpp.Preprocessor):  # type: ignore[misc]
    """`pcpp`'s preprocessor, with OpenCL's predefined macros and errors that name the line."""

    def __init__(self, fp64: bool) -> None:
        super().__init__(Lexer())
        self.extensions: list[str] = []
        self._positions: list[Position] = []
        self._line = 1  # of the latest directive in the snippet itself
        self._predefined = {**_PREDEFINED, **({"cl_khr_fp64": 1} if fp64 else {})}
        for rule in self.evaluator.parser.productions:
            if "CPP_PERCENT" in rule.str:
                rule.callable = _remainder

    def run(self, text: str, positions: list[Position]) -> list[Token]:
        self._positions, lexemes = positions, []
        try:
            for each in self.parsegen(text + "\n", "", ""):
                each.lineno = self._line if each.source else each.lineno  # from an included file
                lexemes.append(each)
        except IndexError:
            raise self._refusal(self._line, "the directive is not complete") from None
        except UnicodeError:
            raise self._refusal(self._line, "the file is not text") from None
        return tokens.as_tokens(lexemes, positions)

    def _refusal(self, line: int, complaint: str) -> ValueError:
        position = self._positions[max(min(line, len(self._positions)), 1) - 1]
        return ValueError(position.message(f"does not compile: {complaint}"))

    def on_error(self, file: str, line: int, message: str) -> None:
        if message.startswith("Could not evaluate"):
            message = "its condition is not an expression of integers"
        raise self._refusal(self._line if file or not line else line, message.strip())

    def on_directive_handle(self, directive: Lexeme, *_: object) -> bool:
        self.lastdirective = directive
        self._line = self._line if directive.source else directive.lineno
        return True

    def on_directive_unknown(self, directive: Lexeme, words: list[Lexeme], *_: object) -> bool:
        """Handle #error and the pragmas that enable extensions, and refuse unknown directives.

        Other pragmas are dropped, since they are hints or would make the result depend on the
        device.
        """
        text = "".join(each.value for each in words)
        if directive.value == "error":
            raise self._refusal(self._line, text)
        if directive.value not in ("pragma", "warning", "line") and not directive.value.isdigit():
            raise self._refusal(self._line, "unknown directive. A comment begins with //, not #")
        if directive.value == "pragma" and text.split()[:2] == ["OPENCL", "EXTENSION"]:
            self.extensions.append(f"#pragma {text}")
        return True

    def on_unknown_macro_in_defined_expr(self, name: Lexeme) -> bool:
        return name.value in self._predefined or name.value in opencl.CONSTANTS

    def on_unknown_macro_in_expr(self, name: str) -> int:
        type, value = opencl.CONSTANTS.get(name, ("int", 0))
        return self._predefined.get(name, int(value) if type in ("int", "uint", "long") else 0)

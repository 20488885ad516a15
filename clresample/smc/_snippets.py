"""Finds common slips in a model's OpenCL C, and words what a compiler finds wrong with it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ._builtins import DRAWS, FUNCTIONS
from ._tokens import Code

_RETURNING = ("log_likelihood", "proposal", "initial_proposal")
_NOISE = re.compile(
    r"<Spelling=.*?>: | ?__private ?(?=')|__private |\b_cl_|\bclr_(?:user_|private_|draw_)?"
)
_TAKEN = re.compile(
    r"x|y|s|t|previous|missing|real|Rng|clr_.*|__.*|global|local|constant|private|kernel|const"
    r"|if|else|for|do|while|switch|case|default|break|continue|return|goto|struct|union|enum|void"
    r"|bool|true|false|(?:u?(?:char|short|int|long)|half|float|double)\d*"
)
# What to write, by a pattern for the compiler's complaint and one for the line.
_ADVICE = [
    ("", r"\*\*", "C has no ** operator. Write pow(a, b), or a * a."),
    ("invalid operands", r"\^", "In C, ^ is not a power. Write pow(a, b), or a * a."),
    ("invalid operands", "%", "% takes integers. For reals, write fmod(a, b)."),
    ("floating point type is not allowed", r"\?", "Compare the condition, as in a != 0 ? b : c."),
    ("ambiguous", "", "Give it reals: write 0.0 for 0, and fmin or fmax for min or max."),
    ("subscript is not an integer", "", "Convert the index of a local array with (int)."),
    ("undeclared identifier '(?:np|math)'", "", "Call the function by its plain name."),
    ("undeclared identifier '(?:pi|PI)'", "", "Write M_PI_F, or M_PI in float64."),
    ("undeclared identifier", "", "Declare it with `real`, or add it to the parameters."),
    ("expected ';'", r"\b(?:and|or|not)\b", "Write &&, || and ! for and, or and not."),
]


class Source(NamedTuple):
    """A model's code, as pickles without a version hold it. They name this class."""

    snippets: tuple[tuple[str, str], ...]
    state: int
    statistics: int
    parameters: tuple[tuple[str, int, bool], ...]


def located(name: str, text: str, line: int, complaint: str) -> str:
    lines = text.split("\n")
    line = min(line, len(lines))
    return f"Line {line} of the {name} snippet {complaint}\n    {lines[line - 1].strip()}"


def fault(code: Code, k: int, complaint: str) -> ValueError:
    return ValueError(located(code.name, code.text, code.tokens[k].line, complaint))


def blame(texts: Mapping[str, str], log: str) -> ValueError | None:
    """Return the compiler's first complaint, if it is about a snippet."""
    place = rf"\b({'|'.join(texts)}|parameters)\"?(?::|, line |\()(\d+)\)?(?::\d+)?:?"
    found = re.search(rf"{place} *(?:error: *)?(.*)", log)
    if not found:
        return None
    name, complaint = found[1], _NOISE.sub("", found[3]).strip()
    if name == "parameters":
        return ValueError(
            f"The model does not compile: {complaint}. Check that its braces match, and that "
            "no parameter has a name that OpenCL C reserves."
        )
    line = texts[name].split("\n")[: int(found[2])][-1]
    advice = [text for a, b, text in _ADVICE if re.search(a, complaint) and re.search(b, line)]
    complaint = ". ".join([f"does not compile: {complaint}", *advice[:1]])
    return ValueError(located(name, texts[name], int(found[2]), complaint))


def as_text(name: str, text: object) -> str:
    if not isinstance(text, str):
        raise TypeError(f"{name} must be a string of OpenCL C, not {type(text).__name__}")
    return "\n".join(text.removeprefix("\ufeff").splitlines())


def check_structure(code: Code) -> None:
    """Refuse faults that a compiler would pass, or would blame on other code."""
    if code.name in _RETURNING and all(token.text != "return" for token in code.tokens):
        raise ValueError(f"The {code.name} snippet must give its value with `return ...;`")
    depth = 0
    for k, token in enumerate(code.tokens):
        depth += (token.text == "{") - (token.text == "}")
        if depth < 0:
            raise fault(code, k, "closes a brace that it has not opened.")
    if depth:
        raise fault(code, -1, "ends with a brace still open.")


def usage(name: str) -> str:
    forms = [each.usage for each in DRAWS[name].values()] if name in DRAWS else [FUNCTIONS[name]]
    return " or ".join(f"{name}({each})" for each in forms)


def slips(code: Code) -> Iterator[str]:
    """Yield a warning for each line that compiles, but is unlikely to mean what it says."""
    depth, plain = 0, True  # whether the statement so far has no effect
    for k in code.whole.indices():
        text = code[k]
        depth += (text in ("(", "[")) - (text in (")", "]"))
        complaint = None
        if text == "/" and _is_truncating(code, k):
            a, b = int(code[k - 1]), int(code[k + 1])
            complaint = f"has {a}/{b}, which in C is the integer {a // b}. Write {a}.0/{b}."
        elif text == "==" and depth == 0 and plain and _is_bare_comparison(code, k):
            complaint = "compares with ==, and does nothing with the answer. To assign, write =."
        if depth == 0:
            effect = text == "return" or (
                text.endswith("=") and text not in ("==", "!=", "<=", ">=")
            )
            plain = text in (";", "{", "}") or (plain and not effect)
        if complaint:
            yield located(code.name, code.text, code.tokens[k].line, complaint)


def _is_truncating(code: Code, k: int) -> bool:
    if not (code[k - 1].isdigit() and code[k + 1].isdigit() and int(code[k + 1])):
        return False
    before = code[k - 3] if code[k - 2] in "+-" and code[k - 3] in ("*", "/") else code[k - 2]
    return before not in ("*", "/", "%", ")", "[") and int(code[k - 1]) % int(code[k + 1]) != 0


def _is_bare_comparison(code: Code, k: int) -> bool:
    end = code.statement_end(k)
    return code[end] == ";" and all(code[j] not in ("?", "&&", "||", "}") for j in range(k, end))


def check_name(name: object, what: str = "parameter") -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(f"A {what} is named {name!r}. Give it a name that C allows.")
    if _TAKEN.fullmatch(name):
        raise ValueError(f"The name {name!r} is taken in snippets. Rename that {what}.")

"""Checks a model's OpenCL C, and words what a compiler finds wrong with it."""

from __future__ import annotations

import re
from typing import NamedTuple

_RETURNING = ("log_likelihood", "proposal", "initial_proposal")
_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.S)
_DOUBLE = re.compile(r"(?<![\w.])(?:(?:\d+\.\d*|\.\d+)(?:[eE][-+]?\d+)?|\d+[eE][-+]?\d+)(?![\w.])")
_NOISE = re.compile(r"<Spelling=.*?>: | ?__private ?(?=')|__private |\b_cl_")  # in messages
_TAKEN = re.compile(
    r"x|y|s|t|previous|missing|real|Rng|clr_.*|__.*|global|local|constant|private|kernel|const"
    r"|if|else|for|do|while|switch|case|default|break|continue|return|goto|struct|union|enum|void"
    r"|bool|true|false|(?:u?(?:char|short|int|long)|half|float|double)\d*"
)


class Source(NamedTuple):
    """All of a model that its kernels depend on: see kernels/smc/snippets.cl.mako."""

    snippets: tuple[tuple[str, str], ...]  # by name
    state: int
    statistics: int
    parameters: tuple[tuple[str, int, bool], ...]  # name, place among the inputs, whether a scalar

    @property
    def draws_normals(self) -> bool:
        return any(re.search(r"\bnormal\b", text) for _, text in self.snippets)

    def narrowed(self) -> Source:
        """With float32 constants. A plain 0.5 would bring in doubles, on the devices with them."""
        texts = ((name, _DOUBLE.sub(r"\g<0>f", text)) for name, text in self.snippets)
        return self._replace(snippets=tuple(texts))

    def blame(self, log: str) -> ValueError | None:
        """The compiler's first complaint, if it is about a snippet."""
        texts = dict(self.snippets)
        place = rf"\b({'|'.join(texts)}|parameters)\"?(?::|, line |\()(\d+)\)?(?::\d+)?:?"
        found = re.search(rf"{place} *(?:error: *)?(.*)", log)
        if not found:
            return None
        name, complaint = found[1], _NOISE.sub("", found[3]).strip()
        if "Rng" in complaint:
            complaint += ". Only the snippets that set x may draw."
        if name == "parameters":
            return ValueError(
                f"The model does not compile: {complaint}. Check that its braces match, and that "
                "no parameter has a name that OpenCL C reserves."
            )
        return _fault(name, texts[name], int(found[2]), f"does not compile: {complaint}")


def _fault(name: str, text: str, line: int, complaint: str) -> ValueError:
    lines = text.split("\n")
    line = min(line, len(lines))
    return ValueError(
        f"Line {line} of the {name} snippet {complaint}\n    {lines[line - 1].strip()}"
    )


def checked(name: str, text: object, lengths: dict[str, int]) -> str:
    """The snippet, unless it has a fault that a compiler would pass. `lengths` are of arrays."""
    if not isinstance(text, str):
        raise TypeError(f"{name} must be a string of OpenCL C, not {type(text).__name__}")
    text = "\n".join(text.removeprefix("\ufeff").splitlines())
    code = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    if name in _RETURNING and not re.search(r"\breturn\b", code):
        raise ValueError(f"The {name} snippet must give its value with `return ...;`")
    depth = 0
    for number, line in enumerate(code.split("\n"), 1):
        depth += line.count("{") - line.count("}")
        if depth < 0:
            raise _fault(name, text, number, "closes a brace that it has not opened.")
        for array, index in re.findall(r"(?<![\w.>])(\w+) *\[ *(-?\d+) *\]", line):
            if array in lengths and not 0 <= int(index) < lengths[array]:
                advice = "Check n_states, n_observed, n_statistics and the parameters."
                size = f"but {array} has length {lengths[array]}"
                raise _fault(name, text, number, f"uses {array}[{index}], {size}. {advice}")
    if depth:
        raise _fault(name, text, len(text), "ends with a brace still open.")
    # Rendering drops runs of blank lines, which would change the numbers of the rest.
    return "\n".join(line if line.strip() else "//" for line in text.split("\n"))


def check_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(f"A parameter is named {name!r}. Give it a name that C allows.")
    if _TAKEN.fullmatch(name):
        raise ValueError(f"The name {name!r} is taken in snippets. Rename that parameter.")

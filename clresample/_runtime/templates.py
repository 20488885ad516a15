"""Renders the Mako templates into OpenCL C."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .declarations import Declarations, EntryPoint
from .errors import DeviceError
from .parameters import Parameters
from .quirks import Target

if TYPE_CHECKING:
    from mako.lookup import TemplateLookup

# The wheel holds the kernels inside the package; a checkout holds them beside it.
_PACKAGE = Path(__file__).resolve().parent.parent
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
SCALAR = Parameters("cpu", 1, 1, 1, 1, 1)  # for code that handles one element at a time
_DEFINITION = re.compile(
    r"^(?:#define (\w+)"
    r"|(?:(?:NO)?INLINE|RARE|constant|void)(?: \w+)? (\w+)[(\[]"
    r"|typedef .* (\w+)(?:\[.*\])?;|\} (\w+);)",
    re.M,
)
_SHARED = {"real", "local"}  # the names that keep their meaning in a user's code


class Source(NamedTuple):
    """A rendered template, and what it has declared."""

    text: str
    declarations: Declarations
    entry_points: Mapping[str, EntryPoint]


@functools.cache
def _lookup() -> TemplateLookup:
    from mako.lookup import TemplateLookup

    return TemplateLookup([str(KERNELS)], strict_undefined=True, filesystem_checks=False)


def _literal(value: float, real: str) -> str:
    """Write a C constant that every compiler reads as the same number."""
    return f"{float(np.float32(value)):#.9g}f" if real == "float" else repr(float(value))


def _defined_names(text: str) -> set[str]:
    """Find the macros, functions and types of rendered code, but for those that begin with clr_."""
    names = {"".join(groups) for groups in _DEFINITION.findall(text)}
    return {name for name in names if not name.startswith("clr_")}


def with_private_names(text: str) -> str:
    """Rename all that rendered code defines, so that it can stand beside any other code."""
    names = _defined_names(text)
    return re.sub(r"//.*|\w+", lambda m: f"clr_private_{m[0]}" if m[0] in names else m[0], text)


def _hiding(text: str, epilogue: str) -> str:
    """Return preprocessor lines that let a user's C, `epilogue`, reuse the names in `text`."""
    names = sorted(_defined_names(text) & set(re.findall(r"\w+", epilogue)) - _SHARED)
    macros = set(re.findall(r"^#define (\w+)", text, re.M))
    return "".join(f"#undef {x}\n" if x in macros else f"#define {x} clr_user_{x}\n" for x in names)


def render(template: str, parameters: Parameters, target: Target, **options: object) -> Source:
    """Render a template into OpenCL C. docs/design.md lists the names that a template sees."""
    real = str(options.get("real", "float"))
    has_real = real == "float" or target.fp64
    declarations, included = Declarations(real), set()

    def include(name: str, **arguments: object) -> str:
        if (name, *arguments.items()) in included:
            return ""
        included.add((name, *arguments.items()))
        return str(_lookup().get_template(f"/{name}.cl.mako").render(**{**context, **arguments}))

    def include_scalar(name: str, **arguments: object) -> str:
        scalar = render(name, SCALAR, target, **{**options, **arguments})
        return with_private_names(scalar.text)

    def require(type: str) -> str:
        if type == "double" and not target.fp64:
            raise DeviceError(
                "The device has no float64 arithmetic (cl_khr_fp64). Use float32, or a device "
                "that has it. `clresample devices` lists them, and says how to get one."
            )
        return ""

    context = {
        **parameters._asdict(),
        "tile": parameters.tile,
        "target": target,
        "real": real,
        "has_real": has_real,
        # Floats that stand in for wide integers, where that is exact, pay on SIMD units only.
        "shortcuts": parameters.layout == "cpu" and has_real,
        "declarations": declarations,
        "include": include,
        "include_scalar": include_scalar,
        "require": require,
        "literal": _literal,
        **options,
    }
    text = include(template)
    entry_points = declarations.entry_points(bool(options.get("one_launch")))
    for each in entry_points.values():
        text += include("runtime/entry_point", entry=each)
    text = re.sub(r"\n\s*\n", "\n\n", text).strip()
    if epilogue := declarations.epilogue:
        epilogue = _hiding(text, epilogue) + epilogue
    return Source(f"{text}\n{epilogue}", declarations, entry_points)

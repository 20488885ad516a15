"""Renders the Mako templates into OpenCL C."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import Any

import numpy as np

from .parameters import Parameters

# The wheel holds the kernels inside the package; a checkout holds them beside it.
_PACKAGE = Path(__file__).resolve().parent.parent
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"

C_TYPES = {
    "char": np.int8,
    "uchar": np.uint8,
    "short": np.int16,
    "ushort": np.uint16,
    "int": np.int32,
    "uint": np.uint32,
    "long": np.int64,
    "ulong": np.uint64,
    "float": np.float32,
    "double": np.float64,
}
_DEFAULT_OPTIONS = {
    "real": "float",
    "uses_fp64": False,
    "fused": False,
    "clang_vectors": False,
    "optimised": True,
}
C_NAMES = {np.dtype(dtype): name for name, dtype in C_TYPES.items()}


@functools.cache
def _lookup() -> Any:
    from mako.lookup import TemplateLookup

    return TemplateLookup([str(KERNELS)], strict_undefined=True, filesystem_checks=False)


def _literal(value: float, real: str) -> str:
    """A C constant that every compiler reads as the same number."""
    return f"{float(np.float32(value)):#.9g}f" if real == "float" else repr(float(value))


def render(template: str, parameters: Parameters, **options: object) -> str:
    context = {**_DEFAULT_OPTIONS, **parameters._asdict(), **options}
    # Floats that stand in for wide integers, where that is exact, pay on SIMD units only.
    has_real = context["real"] == "float" or context["uses_fp64"]
    context["shortcuts"] = parameters.layout == "cpu" and has_real
    text = (
        _lookup()
        .get_template(f"/{template}.cl.mako")
        .render(literal=_literal, tile=parameters.tile, **context)
    )
    return re.sub(r"\n\s*\n", "\n\n", text).strip() + "\n"


def signatures(source: str) -> dict[str, list[Any]]:
    """Each kernel's arguments: a NumPy type for a scalar, None for a pointer."""
    return {
        name: [None if "*" in each else C_TYPES[each.split()[-2]] for each in arguments.split(",")]
        for name, arguments in re.findall(r"^kernel .*\nvoid (\w+)\(([^)]*)\)", source, re.M)
    }

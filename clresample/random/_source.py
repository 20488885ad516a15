"""The generators and samplers as OpenCL C, for users' own kernels."""

from __future__ import annotations

import re
from typing import Any

from .._primitives.rows import FLOAT64
from .._runtime.parameters import Parameters
from .._runtime.templates import render
from ._bits import BitGenerator
from ._generator import Generator
from ._sampling import as_real

_DEFINITION = re.compile(r"^(?:#define (\w+)|FN \w+ (\w+)\(|typedef [\w ]+ (\w+);|\} (\w+);)", re.M)


def kernel_source(bit_generator: Any = "philox", dtype: Any = None) -> str:
    """OpenCL C to put before a kernel that draws from ``bit_generator.device_streams(n)``.

    `bit_generator` is "philox" or "xorwow", or a generator of that kind. Every name in the source
    begins with ``clr_``; docs/random.md lists the functions.

    >>> "clr_standard_gamma" in clr.random.kernel_source("xorwow", np.float64)
    True
    """
    given = bit_generator.bit_generator if isinstance(bit_generator, Generator) else bit_generator
    kind = given if isinstance(given, type) else type(given)
    source = given._source if issubclass(kind, BitGenerator) else str(given).lower()
    if source not in ("philox", "xorwow"):
        raise ValueError(f"Unknown bit generator {bit_generator!r}. Pass 'philox' or 'xorwow'.")
    wide = as_real(dtype, None) == FLOAT64
    text = render(
        "random/library",
        Parameters("cpu", 1, 1, 1, 1, 1),
        source=source,
        real="double" if wide else "float",
        uses_fp64=wide,
        fused=True,
        optimised=False,
    )
    defined = {"".join(groups) for groups in _DEFINITION.findall(text)}
    private = "|".join(sorted(name for name in defined if not name.startswith("clr_")))
    return re.sub(rf"//.*|\b({private})\b", lambda m: f"clr_private_{m[1]}" if m[1] else m[0], text)

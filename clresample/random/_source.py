"""The generators and samplers as OpenCL C, for users' own kernels."""

from __future__ import annotations

from numpy.typing import DTypeLike

from .._runtime.declarations import C_NAMES
from .._runtime.quirks import Target
from .._runtime.templates import SCALAR, render, with_private_names
from ._bits import BitGenerator
from ._generator import Generator
from ._sampling import as_real


def kernel_source(
    bit_generator: str | BitGenerator | type[BitGenerator] | Generator = "philox",
    dtype: DTypeLike | None = None,
) -> str:
    """Write the OpenCL C that lets your own kernel draw from `device_streams`.

    Args:
        bit_generator: "philox" or "xorwow", or a generator of that kind.
        dtype: float32, the default, or float64.

    Returns:
        Text to put before your kernel. Every name in it begins with ``clr_``, and docs/random.md
        lists the functions.

    >>> "clr_standard_gamma" in clr.random.kernel_source("xorwow", np.float64)
    True
    """
    given = bit_generator.bit_generator if isinstance(bit_generator, Generator) else bit_generator
    kind = given if isinstance(given, type) else type(given)
    name = (kind._name if issubclass(kind, BitGenerator) else str(given)).lower()
    if name not in ("philox", "xorwow"):
        raise ValueError(f"Unknown bit generator {bit_generator!r}. Pass 'philox' or 'xorwow'.")
    real = C_NAMES[as_real(dtype)]
    target = Target(fp64=real == "double", exact_roots=False, optimised=False)
    source = render("random/library", SCALAR, target, generator=name, real=real)
    # The user's code, which follows, may fuse operations again.
    return with_private_names(source.text) + "\n#pragma OPENCL FP_CONTRACT DEFAULT\n"

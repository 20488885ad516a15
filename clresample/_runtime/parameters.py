"""The table of launch parameters. None of them changes an ancestor or a variate."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pyopencl as cl

from .hardware import AMD, INTEL, NVIDIA, is_cpu, is_emulated

LAYOUTS = ("cpu", "gpu")
SIZE_CLASSES = ("small", "medium", "large")
PRECISIONS = {"float": "float32", "double": "float64"}

# The templates that are tuned together. Tuning files hold these names. Any other template keeps
# its defaults.
FAMILIES = {
    "systematic": ("resampling/systematic",),
    "stratified": ("resampling/stratified",),
    "multinomial": ("resampling/multinomial",),
    "independent": (
        "resampling/independent",
        "resampling/killing",
        "resampling/tabulate",
        "resampling/categorical",
    ),
    "residual": ("resampling/residual",),
    "ssp": ("resampling/ssp",),
    "chains": ("resampling/chains", "resampling/chain_plan"),
    "butterfly": ("butterfly/stage",),
    "cumsum": ("primitives/cumsum", "primitives/cumsum_single"),
    "reductions": ("primitives/summaries", "adaptive/ess_test", "filtering/summary"),
    "ancestry": ("ancestry/histogram", "ancestry/permute", "ancestry/ancestors"),
    "samplers": ("random/sample",),
    "counts": ("random/sample_counts",),
}
FAMILY_OF = {
    **{template: family for family, templates in FAMILIES.items() for template in templates},
    # These have defaults of their own, but are not tuned.
    "filtering/series": "series",
    "filtering/short_series": "short series",
    "filtering/wide_series": "wide series",
    "filtering/wide_short_series": "wide short series",
    "adaptive/levels": "levels",
    **dict.fromkeys(["models/move", "models/simulate", "filtering/backward"], "models"),
}


class Parameters(NamedTuple):
    """How a kernel is specialised and launched. Tuning files hold these names."""

    layout: str
    group_size: int  # work-items in a work-group
    items: int  # elements of a tile for each work-item
    lanes: int  # SIMD width
    teams_per_unit: int  # the most work-groups for each compute unit
    grain: int  # the fewest elements, read and written, that are worth a work-group

    @property
    def tile(self) -> int:
        return self.group_size * self.items

    def fault(self) -> str | None:
        """Return the reason why these launch parameters are invalid, or None if they are valid."""
        if self.layout not in LAYOUTS:
            return f"layout is {self.layout!r}, and must be cpu or gpu"
        ranges = {"teams_per_unit": range(1, 257), "grain": range(1, 2**24)}
        for name, choices in {**CHOICES[self.layout], **ranges}.items():
            value = getattr(self, name)
            if type(value) is not int or value not in choices:
                return f"{name} is {value!r}, and must be in {choices}"
        return None if self.tile < 2**11 else "group_size * items must be below 2048"


# On the gpu layout `items` is odd, which keeps neighbouring work-items on different banks of local
# memory. A tile stays below 2^11, so that its integer weights sum within 64 bits.
CHOICES: dict[str, dict[str, tuple[int, ...]]] = {
    "cpu": {"group_size": (1,), "items": (128, 256, 512, 1024), "lanes": (4, 8, 16)},
    "gpu": {
        "group_size": (32, 64, 128, 256, 512),
        "items": (3, 5, 7, 9, 11, 15, 17),
        "lanes": (1,),
    },
}

# By vendor, then by size class. The CPU row is measured. The GPU rows are reasoned, not measured:
# docs/tuning.md gives the reasons. `_NVIDIA` replaces some of them.
_CPU = Parameters("cpu", 1, 1024, 8, 8, 32768)
_NARROW = Parameters("gpu", 64, 5, 1, 32, 4096)  # so a small row is one work-group, and one launch
_WIDE = Parameters("gpu", 256, 5, 1, 8, 2560)
_MEDIUM = _WIDE._replace(group_size=128, grain=1280)
_GPU_DEFAULTS = {
    "nvidia": (_NARROW, _MEDIUM._replace(teams_per_unit=16), _WIDE),
    "amd": (_NARROW, _WIDE, _WIDE),
    "intel": (_NARROW._replace(teams_per_unit=4), *[Parameters("gpu", 128, 5, 1, 2, 2560)] * 2),
    "other": (_NARROW, _WIDE, _WIDE),
}
_VENDORS = {NVIDIA: "nvidia", AMD: "amd", INTEL: "intel"}
_LONG_TILES = Parameters("gpu", 128, 15, 1, 7, 3840)
_POINTS = _NARROW, _LONG_TILES._replace(items=7, grain=1792), _LONG_TILES
_TWO_TILES = Parameters("gpu", 128, 11, 1, 16, 2816)
_MANY = _WIDE._replace(teams_per_unit=16)
_SERIES = Parameters("gpu", 128, 9, 1, 8, 4096)
# NVIDIA's defaults, mostly timed on an H100. By family, then by size class.
_NVIDIA = {
    **dict.fromkeys(["systematic", "stratified"], _POINTS),
    "multinomial": (_NARROW._replace(items=3), Parameters("gpu", 128, 7, 1, 5, 1792), _TWO_TILES),
    **dict.fromkeys(
        ["residual", "cumsum"],
        (_NARROW._replace(items=3), _MEDIUM._replace(items=3, teams_per_unit=16), _TWO_TILES),
    ),
    "levels": (_WIDE._replace(grain=4096), *[Parameters("gpu", 128, 7, 1, 13, 2048)] * 2),
    "chains": (_NARROW, _WIDE._replace(teams_per_unit=5), _MANY),
    "butterfly": (_NARROW, _WIDE._replace(teams_per_unit=4), _MANY),
    "samplers": (_NARROW, _MEDIUM, _MANY),
    "counts": (_NARROW, _MEDIUM._replace(teams_per_unit=16), _MANY),
    "models": (_NARROW._replace(teams_per_unit=64), _MEDIUM._replace(teams_per_unit=32), _MANY),
    "series": (_SERIES, _SERIES, _SERIES),
    "wide series": (_WIDE._replace(group_size=512, items=3),) * 3,
}

# The error of an estimate grows with the tile: see kernels/resampling/estimate.cl.mako.
_SHORT_CPU_TILES = {"systematic", "stratified", "series", "short series"}
# The families that are measured to gain from two native vectors at a time: schemes, then others.
_TWO_VECTORS = {"systematic", "multinomial", "residual"}
_TWO_VECTORS |= {"cumsum", "reductions", "ancestry", "samplers", "counts"}
# The families whose kernels hold a model, which a CPU then compiles once for all sizes.
_MODEL_FAMILIES = {"series", "short series", "wide series", "wide short series", "models"}
# The families that hold two tiles of 64-bit numbers in local memory.
_SHORT_GPU_TILES = {"multinomial", "residual", "cumsum"}


def size_class(n: int) -> str:
    """Return the size class of a row of n elements: small, medium or large."""
    return SIZE_CLASSES[(n > 2**10) + (n > 2**18)]


# `layout_variable()` gives the raw value of CLRESAMPLE_LAYOUT, as a key for cached plans. Every
# call reads it, and `os.environ.get` would take a twentieth of a small call's time.
_environment = getattr(os.environ, "_data", None)
layout_variable: Callable[[], object] = (
    partial(os.environ.get, "CLRESAMPLE_LAYOUT")
    if _environment is None
    else partial(_environment.get, os.environ.encodekey("CLRESAMPLE_LAYOUT"))
)


def forced_layout() -> str | None:
    """Return the layout that CLRESAMPLE_LAYOUT asks for, or None."""
    layout = os.environ.get("CLRESAMPLE_LAYOUT", "").strip().lower()
    if layout and layout not in LAYOUTS:
        raise ValueError(f"CLRESAMPLE_LAYOUT is {layout!r}; set it to cpu or gpu, or unset it")
    return layout or None


def gpu_default(vendor: str, family: str | None, size: str) -> Parameters:
    """Return the untuned parameters for a vendor's GPUs, a family and a size class."""
    if vendor == "nvidia" and family in _NVIDIA:
        return _NVIDIA[family][SIZE_CLASSES.index(size)]
    if family in ("wide series", "wide short series"):
        return _WIDE._replace(items=3)
    usual = _GPU_DEFAULTS[vendor][SIZE_CLASSES.index(size)]
    # A series may hold multinomial's two tiles and a model's draws, and has to stay within 32 KiB.
    short = family in _SHORT_GPU_TILES or (family == "series" and usual.group_size > 128)
    return usual._replace(items=3) if short else usual


def default(device: cl.Device, family: str | None, size: str, layout: str | None) -> Parameters:
    """Return the untuned parameters. A layout of None leaves it to the kind of device."""
    if not is_cpu(device) or is_emulated(device):
        # With one work-item in a group, llvmpipe leaves a model's loop after the first particle.
        if layout == "cpu" and not (is_emulated(device) and family in _MODEL_FAMILIES):
            return _CPU._replace(items=256, lanes=4, teams_per_unit=32, grain=1024)
        return gpu_default(_VENDORS.get(device.vendor_id, "other"), family, size)
    if layout == "gpu":
        return _NARROW._replace(teams_per_unit=4, grain=_NARROW.grain if size == "small" else 640)
    short = family in _SHORT_CPU_TILES or device.local_mem_size < 2**16
    doubled = family in _MODEL_FAMILIES | _TWO_VECTORS and device.local_mem_size >= 2**16
    wide = device.native_vector_width_float * (1 + doubled) >= 16
    return _CPU._replace(items=256 if short else _CPU.items, lanes=16 if wide else 8)

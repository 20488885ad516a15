"""The built-in names of OpenCL C 1.2: its types, keywords, constants and functions."""

from __future__ import annotations

import math
import re

import numpy as np

VECTOR_TYPE = re.compile(r"(?:u?(?:char|short|int|long)|half|float|double)(?:2|3|4|8|16)")
# The names of types that are not keywords of C.
TYPE = re.compile(
    rf"{VECTOR_TYPE.pattern}|real|bool|half|u(?:char|short|int|long)"
    r"|(?:size|ptrdiff|u?intptr|event|sampler|image\w+)_t"
)
SPACES = {
    spelling: space
    for space in ("global", "constant", "local", "private")
    for spelling in (space, f"__{space}")
}
KEYWORDS = re.compile(
    r"if|else|for|do|while|switch|case|default|break|continue|return|goto|struct|union|enum|void"
    r"|char|short|int|long|float|double|signed|unsigned|const|volatile|restrict|static|extern|auto"
    r"|register|inline|typedef|sizeof|vec_step|true|false|global|constant|local|private|kernel"
    r"|read_only|write_only|read_write"
)
# Compilers reserve these words of OpenCL C 2.0 in 1.2 too. A model may use them as names.
LATER_KEYWORDS = ("generic", "pipe")

_MATHEMATICAL = {
    **{"M_PI": math.pi, "M_PI_2": math.pi / 2, "M_PI_4": math.pi / 4, "M_1_PI": 1 / math.pi},
    **{"M_2_PI": 2 / math.pi, "M_2_SQRTPI": 1.1283791670955126, "M_E": math.e},
    **{"M_SQRT2": math.sqrt(2), "M_SQRT1_2": math.sqrt(0.5), "M_LN2": math.log(2)},
    **{"M_LN10": math.log(10), "M_LOG2E": math.log2(math.e), "M_LOG10E": math.log10(math.e)},
}
# The type and value of each built-in constant that the IR can hold.
CONSTANTS: dict[str, tuple[str, float]] = {
    **{name: ("real", value) for name, value in _MATHEMATICAL.items()},
    **{f"{name}_F": ("float", value) for name, value in _MATHEMATICAL.items()},
    **{
        f"{prefix}_{name}": (type, float(getattr(np.finfo(dtype), field)))
        for prefix, type, dtype in (("FLT", "float", "f4"), ("DBL", "double", "f8"))
        for name, field in (("MAX", "max"), ("MIN", "tiny"), ("EPSILON", "eps"))
    },
    **dict.fromkeys(["INFINITY", "HUGE_VALF", "HUGE_VAL"], ("float", math.inf)),
    **{"NAN": ("float", math.nan), "MAXFLOAT": ("float", float(np.finfo("f4").max))},
    **{"INT_MAX": ("int", 2**31 - 1), "INT_MIN": ("int", -(2**31))},
    **{"LONG_MAX": ("long", 2**63 - 1), "LONG_MIN": ("long", -(2**63))},
    **{"UINT_MAX": ("uint", 2**32 - 1), "ULONG_MAX": ("ulong", 2**64 - 1)},
    **{"true": ("int", 1), "false": ("int", 0)},
}
OTHER_CONSTANTS = re.compile(r"(?:FLT|DBL|HALF|FP|CLK?|[US]?CHAR|U?SHRT|M)_[A-Z0-9_]+|NULL|__\w+")

# The functions that take floats of one type and give that type, and their numbers of arguments.
FLOAT_FUNCTIONS = {
    name: count
    for count, names in {
        1: "acos acosh acospi asin asinh asinpi atan atanh atanpi cbrt ceil cos cosh cospi degrees "
        "erf erfc exp exp10 exp2 expm1 fabs floor lgamma log log10 log1p log2 logb radians rint "
        "round rsqrt sign sin sinh sinpi sqrt tan tanh tanpi tgamma trunc",
        2: "atan2 atan2pi copysign fdim fmax fmin fmod hypot maxmag minmag nextafter pow powr "
        "remainder step",
        3: "fma mad mix smoothstep",
    }.items()
    for name in names.split()
}
WITH_EXPONENT = ("pown", "rootn", "ldexp")  # they take a float and an int
OTHER_FUNCTIONS = re.compile(
    r"(?:__|convert_|as_|vload|vstore|native_|half_|fast_|atom|get_|async_|sub_group|work_group|amd_"
    r"|intel_|read_|write_)\w+|is(?:nan|inf|finite|normal|(?:not)?equal|(?:un)?ordered|greater\w*"
    r"|less\w*)|min|max|clamp|abs|abs_diff|(?:add|sub|mad)_sat|r?hadd|clz|popcount|(?:mad|mul)(?:_hi|24)"
    r"|rotate|upsample|fract|frexp|ilogb|lgamma_r|modf|nan|remquo|sincos|signbit|any|all|bitselect"
    r"|select|shuffle2?|cross|dot|distance|length|normalize|printf|prefetch|barrier|mem_fence"
    r"|wait_group_events"
)


def is_function(name: str) -> bool:
    return name in FLOAT_FUNCTIONS or name in WITH_EXPONENT or bool(OTHER_FUNCTIONS.fullmatch(name))


def is_constant(name: str) -> bool:
    return name in CONSTANTS or bool(OTHER_CONSTANTS.fullmatch(name))

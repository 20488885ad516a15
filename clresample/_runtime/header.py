"""A short stand-in for the header of OpenCL C's built-in functions, on PoCL.

PoCL parses 18,000 lines of declarations for each program, which takes longer than most kernels do
to compile. The library's code calls only these functions there, and only on scalars. Each is
declared for every type that it has in the header, so a call means what it would mean with that.
"""

from __future__ import annotations

SKIP = "-D_OPENCL_H_"  # the guard of Clang's opencl-c.h

_INTEGERS = [sign + name for name in ("char", "short", "int", "long") for sign in ("", "u")]
_PURE = "__attribute__((overloadable, const))"
_IMPURE = "__attribute__((overloadable))"


def declarations(fp64: bool) -> str:
    """Return OpenCL C that declares the built-in functions which the library's kernels call."""
    lines = [
        f"size_t {_PURE} get_group_id(uint);",
        f"size_t {_PURE} get_local_id(uint);",
        "void __attribute__((overloadable, convergent)) barrier(cl_mem_fence_flags);",
        "float __attribute__((overloadable, pure)) vload_half(size_t, const private half *);",
    ]
    if fp64:
        lines.append("#pragma OPENCL EXTENSION cl_khr_fp64 : enable")
    for t in _INTEGERS:
        lines += f"{t} {_PURE} clz({t});", f"{t} {_PURE} mul_hi({t}, {t});"
    for t in ["float", "double"][: 1 + fp64]:
        lines += f"{t} {_PURE} log1p({t});", f"{t} {_PURE} fma({t}, {t}, {t});"
    for t in "int", "uint":
        for pointer in f"volatile global {t} *", f"volatile local {t} *":
            lines += (f"{t} {_IMPURE} atomic_{x}({pointer}, {t});" for x in ("add", "max", "or"))
            lines.append(f"{t} {_IMPURE} atomic_inc({pointer});")
            lines.append(f"{t} {_IMPURE} atomic_cmpxchg({pointer}, {t}, {t});")
    return "\n".join([*lines, ""])

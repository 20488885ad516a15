"""Launches kernels/random/sample.cl.mako, and the passes that finish some distributions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._primitives.rows import EXACT_SCAN, FLOAT32, FLOAT64, Rows
from .._runtime.arguments import as_count
from .._runtime.call import Call, View
from .._runtime.templates import C_NAMES
from ._bits import BitGenerator
from ._parameters import Parameter

# For each distribution, the results of one unit and the random numbers, as wide as them, it takes.
_UNITS = {"gamma": (2, 4), "loggamma": (2, 4), "beta": (1, 4)}
_LONGEST_SHORT_ROW = 256


def as_real(dtype: Any, out: Any) -> np.dtype[Any]:
    """The precision that was asked for, else that of `out`, else float32."""
    chosen = np.dtype(getattr(out, "dtype", np.float32) if dtype is None else dtype)
    if chosen not in (FLOAT32, FLOAT64):
        raise TypeError(f"Variates are float32 or float64, not {chosen}. Ask for one of those.")
    return chosen


def fill(
    call: Call,
    bits: BitGenerator,
    distribution: str,
    target: View,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    parameters: Sequence[Parameter] = (),
    out: object = None,
    extra: tuple[int, ...] = (),
) -> Any:
    """Draw into the target. Returns the verdict on the parameters, if any is an array."""
    n = math.prod(shape)
    whole = dtype.kind != "f"
    per_block = 4 if dtype == FLOAT32 else 2
    results, numbers = _UNITS.get(distribution, (per_block, per_block))
    blocks = numbers // per_block
    bound = [parameter.bind(call, shape, out) for parameter in parameters]
    forms = tuple(form for form, _ in bound)
    program = call.program(
        "random/sample",
        n,
        real="float" if dtype == FLOAT32 else "double",
        uses_fp64=dtype == FLOAT64,
        fused=True,
        source=bits._source,
        distribution=distribution,
        result=C_NAMES[np.dtype(f"u{dtype.itemsize}") if whole else dtype],
        blocks=blocks,
        results=results,
        forms=forms,
        rules=tuple(parameter.rule for parameter in parameters),
    )
    verdict = call.flag() if any(form != "scalar" for form in forms) else None
    values = [value for _, arguments in bound for value in arguments]
    with bits._lock:
        arguments = (*target, n, *bits._retry_keys(), verdict, *values, *extra)
        turns = -(-n // (results * bits._streams))
        parts = program.parts(1, 4 * max(n, bits._streams))
        bits._run_units(
            call,
            turns,
            blocks,
            lambda streams: call.run(program, ("sample",), 1, parts, *streams, *arguments),
        )
    return verdict


def judge(call: Call, verdict: Any, parameters: Sequence[Parameter]) -> None:
    def explain(_: int) -> Exception:
        faults = (each.fault(call.to_host(each.array)) for each in parameters)
        return next(filter(None, faults), ValueError("A parameter changed during the call"))

    if verdict is not None:
        call.judge(verdict, 1, explain)


def to_proportions(
    call: Call, logs: View, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> tuple[Any, int]:
    """Normalise rows of logarithms in place. Returns their verdicts, and how many there are."""
    count, length = math.prod(shape[:-1]), as_count(shape[-1], "The length of alpha")
    rows = Rows(call, logs, count, length, dtype, "log")
    if length > _LONGEST_SHORT_ROW:
        program = rows.program("primitives/normalize")
        rows.plan(program, length)
        rows.run(program, (*EXACT_SCAN, "emit"), *logs)
        return rows.arguments[-1], count
    program, verdict = rows.program("random/simplex"), call.flag()
    parts = program.parts(1, 4 * count * length)
    call.run(program, ("proportions",), 1, parts, *logs, count, length, verdict)
    return verdict, 1


def fill_sorted(
    call: Call, bits: BitGenerator, target: View, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> None:
    length = as_count(shape[-1] if shape else 1, "The length of a sorted row")
    rows = Rows(call, target, math.prod(shape) // length, length, dtype, "linear")
    closing = call.scratch(rows.count * dtype.itemsize)
    with bits._lock:
        fill(call, bits, "spacing", target, shape, dtype)
        fill(call, bits, "spacing", View(closing, 0), (rows.count,), dtype)
    program = rows.program("random/sorted_uniform", arithmetic=True)
    rows.plan(program, length)
    rows.run(program, (*EXACT_SCAN, "emit"), closing)

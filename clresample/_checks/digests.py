"""Short forms of results, and the known ones. tests/test_check.py ties those to its references."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from pyopencl.array import Array

FILE = Path(__file__).with_name("digests.json")


def digest(result: Any) -> str | list[float]:
    """A hash of integers, which have to be exact. Of floats, the means of interleaved parts."""
    values = np.ravel(result.get() if isinstance(result, Array) else result)
    if values.dtype.kind != "f":
        return hashlib.sha256(values.astype("<i8").tobytes()).hexdigest()[:16]
    return [float(f"{values[k::7].mean(dtype=np.float64):.8g}") for k in range(min(len(values), 7))]


def agree(found: str | list[float], expected: str | list[float]) -> bool:
    if isinstance(found, str) or isinstance(expected, str):
        return found == expected
    return len(found) == len(expected) and bool(np.allclose(found, expected, rtol=1e-5, atol=0))


def known() -> dict[str, Any]:
    digests: dict[str, Any] = json.loads(FILE.read_text())
    return digests

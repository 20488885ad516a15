"""Digests, which are short summaries of results, and the file of expected ones.

The tests tie the expected digests to independent references.
"""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pyopencl.array import Array

FILE = Path(__file__).with_name("digests.json")
Digest: TypeAlias = str | list[float]

_PROJECTIONS = 6
_TOLERANCE = 1e-5  # of the root mean square


def digest(result: Array | ArrayLike) -> Digest:
    """Summarise a result in a way that depends on the position of every entry.

    Integers have to be exact, so they are hashed. The last bits of floats differ between devices.
    They give their root mean square, their mean, and projections on fixed random directions.
    """
    values = np.ravel(result.get() if isinstance(result, Array) else result)
    if values.dtype.kind != "f":
        return hashlib.sha256(values.astype("<i8").tobytes()).hexdigest()[:16]
    x = values.astype(np.float64)
    noise = np.frombuffer(hashlib.shake_128(b"digest").digest(_PROJECTIONS * len(x)), np.int8)
    directions = (noise.reshape(_PROJECTIONS, -1) + 0.5) / (128 * np.sqrt(len(x)))
    return [float(f"{each:.8g}") for each in (np.sqrt(np.mean(x**2)), x.mean(), *directions @ x)]


def agree(found: Digest, expected: Digest) -> bool:
    """Whether two digests match: exactly for integers, and within a tolerance for floats."""
    if isinstance(found, str) or isinstance(expected, str):
        return found == expected
    return bool(np.all(abs(np.subtract(found, expected)) <= _TOLERANCE * expected[0]))


def known() -> dict[str, Digest]:
    """Read the expected digest of each case, by name."""
    digests: dict[str, Digest] = json.loads(FILE.read_text())
    return digests

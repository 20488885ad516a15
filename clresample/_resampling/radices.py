"""The radices of a butterfly. They depend on N alone, never on the device."""

from __future__ import annotations

import functools
import math

DEFAULT_LIMIT = 1024
LARGEST = 8192  # past it, a group's integer weights would have too few bits


def _factorise(n: int, stages: int, limit: int) -> tuple[int, ...] | None:
    """Factorise n as evenly as possible, into factors up to the limit that do not increase."""
    if stages == 1:
        return (n,) if n <= limit else None
    for first in range(_root(n, stages), limit + 1):
        rest = _factorise(n // first, stages - 1, first) if n % first == 0 else None
        if rest:
            return first, *rest
    return None


def _root(n: int, degree: int) -> int:
    """Return the least integer r with ``r**degree >= n``."""
    root = int(n ** (1 / degree))
    while root**degree < n:
        root += 1
    return root


@functools.lru_cache(maxsize=64)
def default_radices(n: int) -> tuple[int, ...]:
    """Choose the fewest stages, as equal as can be. Their product is n, or else just above it."""
    stages = 1
    while DEFAULT_LIMIT**stages < n:
        stages += 1
    return _factorise(n, stages, DEFAULT_LIMIT) or _covering(n, stages)


def _covering(n: int, stages: int) -> tuple[int, ...]:
    """Return nearly equal radices whose product is at least n, for an n that will not factorise."""
    first = _root(n, stages)
    return (first, *_covering(-(-n // first), stages - 1)) if stages > 1 else (n,)


def fit(radices: int | tuple[int, ...] | None, n: int) -> tuple[int, ...]:
    """Return the radix of each stage for n particles, from the `radices` option of `Butterfly`.

    Stages that n does not need are dropped, and the last radix is cut down to what is left.
    """
    if radices is None:
        return default_radices(n)
    given = (radices,) * n.bit_length() if isinstance(radices, int) else radices
    if math.prod(given) < n:
        raise ValueError(
            f"The radices {given} have the product {math.prod(given)}, which is below the {n} "
            f"particles. Add a stage, or pass radices=None for {default_radices(n)}."
        )
    needed: list[int] = []
    for radix in given:
        needed.append(min(radix, n))
        n = -(-n // radix)
        if n == 1:
            break
    return tuple(needed)

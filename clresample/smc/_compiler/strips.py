"""Chooses the length of a strip: the particles that a CPU takes through a step together."""

from __future__ import annotations

from collections.abc import Mapping

# The length is a power of two within these limits. A strip lies on a thread's stack, and only the
# shortest may take more than STRIP_BYTES.
STRIP_BYTES, _SHORTEST, _LONGEST = 1_600_000, 32, 256
_CACHED_BYTES = 2**15  # the longest has to fit in the first-level cache


def plan_strip(particle_bytes: Mapping[str, int], room: int) -> tuple[int, tuple[str, ...]]:
    """Choose how many particles a CPU processes at once, so that they fit `room` bytes of stack.

    `particle_bytes` has what one particle needs in each part of the model. Return the number, which
    is 0 if no part fits, and the parts that need too much stack.
    """
    too_wide = tuple(name for name, size in particle_bytes.items() if size * _SHORTEST > room)
    widest = max((size for name, size in particle_bytes.items() if name not in too_wide), default=0)
    if not widest:
        return 0, too_wide
    length = _LONGEST if widest * _LONGEST <= _CACHED_BYTES else _LONGEST // 2
    while length > _SHORTEST and widest * length > min(room, STRIP_BYTES):
        length //= 2
    return length, too_wide

"""Caches a model's compilations, and their programs on the devices, while the model lives."""

from __future__ import annotations

import threading
import weakref
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ..._runtime.queues import forget_programs
from .description import Description

_Compiled = TypeVar("_Compiled")


class Compilations:
    """A cache of one model's compiled forms, which is freed once no model refers to it."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}
        # A finaliser may run in the midst of any code, so it only queues them for `get` to release.
        weakref.finalize(self, _dropped.append, self._results)

    def get(self, key: Hashable, make: Callable[[], _Compiled]) -> _Compiled:
        """Return the cached compilation for a key, calling `make` on a miss.

        A miss also releases the device programs of the caches that have been garbage collected.
        """
        if key not in self._results:
            with _lock:
                while _dropped:
                    forget_programs(_dropped.pop().values())
            self._results.setdefault(key, make())
        result: _Compiled = self._results[key]
        return result


_living: weakref.WeakValueDictionary[Description, Compilations] = weakref.WeakValueDictionary()
_latest: deque[Compilations] = deque(maxlen=4)  # for a loop that makes the same model again
_dropped: list[dict[Hashable, Any]] = []
_lock = threading.Lock()


def compilations_of(description: Description) -> Compilations:
    """Return the cache of compiled code that is shared by all models with this description."""
    with _lock:
        cache = _living.get(description)
        if cache is None:
            cache = _living[description] = Compilations()
            _latest.append(cache)
        return cache

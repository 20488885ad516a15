"""Keeps a model's compiled forms, and their programs on the devices, while the model lives."""

from __future__ import annotations

import threading
import weakref
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ..._runtime.queues import forget_programs
from .description import Description

_Form = TypeVar("_Form")


class Compilations:
    """The compiled forms of one description. Whatever holds this keeps them."""

    def __init__(self) -> None:
        self._forms: dict[Hashable, Any] = {}
        # A finaliser may run in the midst of any code, so it only leaves a note.
        weakref.finalize(self, _dropped.append, self._forms)

    def get(self, key: Hashable, make: Callable[[], _Form]) -> _Form:
        if key not in self._forms:
            with _lock:
                while _dropped:
                    forget_programs(_dropped.pop().values())
            self._forms.setdefault(key, make())
        form: _Form = self._forms[key]
        return form


_living: weakref.WeakValueDictionary[Description, Compilations] = weakref.WeakValueDictionary()
_latest: deque[Compilations] = deque(maxlen=4)  # for a loop that makes the same model again
_dropped: list[dict[Hashable, Any]] = []
_lock = threading.Lock()


def compilations_of(description: Description) -> Compilations:
    with _lock:
        found = _living.get(description)
        if found is None:
            found = _living[description] = Compilations()
            _latest.append(found)
        return found

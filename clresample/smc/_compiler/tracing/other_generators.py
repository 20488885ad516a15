"""Finds draws from generators other than `rng`, which would be one constant for all particles.

Most show as other constants in a second trace. This finds the rest, such as that of a rare event.
"""

from __future__ import annotations

import functools
import gc
import inspect
import itertools
import pickle
import random
import sys
import sysconfig
from collections import deque
from collections.abc import Iterable
from types import CodeType

import numpy as np

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_MOST_MEMBERS, _MOST_OBJECTS = 256, 2000  # that are looked at, in one container and in all
_CONTAINERS = "builtins", "collections", "functools", "types"  # modules whose types hold others


@functools.cache
def _is_installed(module: str) -> bool:
    """Whether a module is Python's, an installed package's or clresample's, and not the user's."""
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    folders = tuple(sysconfig.get_path(each) for each in ("stdlib", "purelib", "platlib"))
    package = module.split(".")[0]
    return package in (*sys.builtin_module_names, "clresample") or path.startswith(folders)


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _held_by(value: object, home: str) -> Iterable[object]:
    """List the objects that a value refers to, in the search for random generators.

    Installed packages other than `home` are not searched.
    """
    owner = value if inspect.isfunction(value) or inspect.isclass(value) else type(value)
    module = value.__name__ if inspect.ismodule(value) else str(owner.__module__)
    if module.split(".")[0] != home and _is_installed(module):
        is_container = owner is not value and not inspect.ismodule(value) and module in _CONTAINERS
        return gc.get_referents(value) if is_container else ()
    if inspect.isfunction(value):
        names = _names_in(value.__code__)
        named = [value.__globals__.get(each) for each in names]
        members = [vars(x).get(each) for x in named if inspect.ismodule(x) for each in names]
        return *named, *members, value.__closure__, value.__defaults__, value.__kwdefaults__
    return () if inspect.ismodule(value) else gc.get_referents(value)


def _generators_of(function: object) -> list[object]:
    """Find the random generators that a function can reach, by a bounded breadth-first search."""
    home = str(getattr(function, "__module__", "")).split(".")[0]
    seen, pending = {id(function): function}, deque([function])
    while pending and len(seen) < _MOST_OBJECTS:
        for each in itertools.islice(_held_by(pending.popleft(), home), _MOST_MEMBERS):
            if id(each) not in seen and not isinstance(each, int | float | str):
                seen[id(each)] = each
                pending.append(each)
    generators = (x for x in seen.values() if isinstance(x, _GENERATORS))
    return [x for x in generators if type(x) is not random.SystemRandom]


class OtherGenerators:
    """Detects a user's function that draws from any random generator but its argument `rng`."""

    def __init__(self, function: object) -> None:
        self._reachable = _generators_of(function)
        self._before = self._states()

    def _states(self) -> bytes:
        return pickle.dumps((np.random.get_state(), random.getstate(), self._reachable))  # noqa: NPY002

    def have_drawn(self) -> bool:
        return self._states() != self._before

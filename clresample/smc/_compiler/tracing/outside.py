"""Finds draws from generators other than `rng`, which would be one constant for all particles."""

from __future__ import annotations

import contextlib
import functools
import inspect
import itertools
import pickle
import random
from collections.abc import Iterable, Iterator
from types import CellType, CodeType

import numpy as np

from .graph import LIBRARIES, Known, Node, in_order

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_MOST_MEMBERS, _MOST_OBJECTS = 256, 20_000  # that are looked at, in one container and in all


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _held_by(value: object, names: set[str]) -> Iterable[object]:
    """List what a function could reach through a value, and add any code's names to `names`."""
    if inspect.isfunction(value):
        if str(value.__module__).split(".")[0] in LIBRARIES:
            return ()
        own, cells = _names_in(value.__code__), value.__closure__ or ()
        names |= own
        return [
            *(value.__globals__[each] for each in own if each in value.__globals__),
            *cells,
            value.__defaults__,
            value.__kwdefaults__,
        ]
    if isinstance(value, CellType):
        with contextlib.suppress(ValueError):  # the variable has no value yet
            return (value.cell_contents,)
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if inspect.isroutine(value):
        return getattr(value, "__self__", None), getattr(value, "__func__", None)
    if isinstance(value, dict | list | tuple):
        return itertools.islice(value.values() if isinstance(value, dict) else value, _MOST_MEMBERS)
    if inspect.ismodule(value) and value.__name__.split(".")[0] in LIBRARIES:
        return ()
    return [inspect.getattr_static(value, each, None) for each in (*names, "__call__")]


def _reached(function: object, names: set[str]) -> Iterator[object]:
    seen, pending = {id(None): function}, [function]
    while pending and len(seen) < _MOST_OBJECTS:
        value = pending.pop()
        if id(value) in seen or isinstance(value, int | float | str | np.ndarray):
            continue
        seen[id(value)] = value
        if isinstance(value, _GENERATORS):
            yield value
        else:
            pending += _held_by(value, names)


class OtherGenerators:
    """The global ones, and those that a function or its helpers can name."""

    def __init__(self, function: object) -> None:
        self._names = set[str]()
        self._own = [
            x for x in _reached(function, self._names) if type(x) is not random.SystemRandom
        ]
        self._before = self._states()

    def _states(self) -> bytes:
        return pickle.dumps((np.random.get_state(), random.getstate(), self._own))  # noqa: NPY002

    def have_drawn(self) -> bool:
        return self._states() != self._before

    def may_be_hidden(self, results: Iterable[Node]) -> bool:
        """Whether the function makes a generator, or has a constant that looks like a draw."""
        constants = (x.values for x in in_order(results) if isinstance(x, Known))
        return "default_rng" in self._names or any(
            np.any(np.isfinite(x) & (x != np.round(1.0 * x, 9))) for x in constants
        )

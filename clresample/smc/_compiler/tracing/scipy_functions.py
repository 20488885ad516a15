"""Lets a traced function call SciPy's `logsumexp`.

That is no ufunc, and converts its argument to a plain array at once, so NumPy's protocols cannot
reach it. A model may hold it under any name. So while a trace runs, the function's code is swapped
for code that passes traced arguments here, and all others to the original.
"""

from __future__ import annotations

import contextlib
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import numpy as np

from .array import is_traced, traced
from .context import Untraceable

_lock = threading.RLock()
_originals: list[Callable[..., object]] = []  # a copy of SciPy's function, once there has been one


def logsumexp(*args: Any, **kwargs: Any) -> object:
    """Trace a call of SciPy's `logsumexp`, or make it if nothing in it is traced."""
    if is_traced([*args, *kwargs.values()]):
        return _logsumexp(*args, **kwargs)
    return _originals[-1](*args, **kwargs)


def _logsumexp(
    a: object, axis: Any = None, b: object = None, keepdims: bool = False, return_sign: bool = False
) -> object:
    if return_sign:
        raise Untraceable("passes return_sign= to logsumexp. Leave it out.")
    logs: Any = traced(a) * 1
    factors: Any = 1 if b is None else traced(b)
    logs = logs if b is None else np.where(factors == 0, -np.inf, logs)
    top = np.max(logs, axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    total = np.log(np.sum(factors * np.exp(logs - top), axis, keepdims=keepdims))
    return total + top.reshape(total.shape)


def _stand_in(*args: object, **kwargs: object) -> object:
    # This code runs with SciPy's globals.
    from clresample.smc._compiler.tracing.scipy_functions import logsumexp

    return logsumexp(*args, **kwargs)


@contextlib.contextmanager
def tracing_scipy() -> Iterator[None]:
    """Make SciPy's `logsumexp` take traced arrays within the `with`, if SciPy is in use."""
    function = getattr(sys.modules.get("scipy.special"), "logsumexp", None)
    function = function and inspect.unwrap(function)
    if not isinstance(function, FunctionType) or function.__closure__:
        yield
        return
    with _lock:
        code = function.__code__
        if not _originals:
            original = FunctionType(code, function.__globals__, None, function.__defaults__)
            original.__kwdefaults__ = function.__kwdefaults__
            _originals.append(original)
        function.__code__ = _stand_in.__code__
        try:
            yield
        finally:
            function.__code__ = code

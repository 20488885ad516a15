"""What happens during one traced call, besides the graph that it builds."""

from __future__ import annotations

import contextlib
import inspect
import linecache
import os
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import CodeType, FrameType

from ..description import Origin

LIBRARIES = "clresample", "numpy", "pandas", "scipy"


@dataclass
class TraceContext:
    """The settings of the trace in progress, and a record of events that could make it wrong."""

    mimics_types: bool = True  # whether `isinstance` takes traced values for NumPy's
    type_tested: bool = False  # whether the function has tested the type of a traced value
    refusals: list[Untraceable] = field(default_factory=list)
    # The lines that put traced values into an array of objects.
    object_arrays: list[Origin] = field(default_factory=list)


current: ContextVar[TraceContext | None] = ContextVar("trace", default=None)


@contextlib.contextmanager
def recording(context: TraceContext) -> Iterator[None]:
    """Make a `TraceContext` the current one, while a user's function is being traced."""
    token = current.set(context)
    try:
        yield
    finally:
        current.reset(token)


class Untraceable(TypeError, ValueError):
    """The error for Python code that cannot be traced.

    Its message follows "Line 3 of transition".
    """

    def __init__(self, complaint: str) -> None:
        super().__init__(complaint)
        context = current.get()
        if context and not isinstance(self, InvalidInNumPy):
            context.refusals.append(self)


class InvalidInNumPy(Untraceable):
    """An error in tracing that NumPy would raise too, so the user's function may catch it."""


def is_user_frame(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).split(".")[0] not in LIBRARIES


def origin_of(code: CodeType, line: int) -> Origin:
    """Describe a line of Python by its function and file, its number and its text."""
    text = linecache.getline(code.co_filename, line).strip()
    return f"{code.co_name} ({os.path.basename(code.co_filename)})", line, text


def current_origin() -> Origin:
    """Return the source position in the user's function that is being traced right now."""
    frame = inspect.currentframe()
    assert frame
    while frame.f_back and not is_user_frame(frame):
        frame = frame.f_back
    return origin_of(frame.f_code, frame.f_lineno)

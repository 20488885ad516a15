"""Turns the faults that a model's kernels report into errors and warnings."""

from __future__ import annotations

import contextlib
import inspect
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._compiler.c.constants import loss_in_float32
from .._compiler.compiled import CompiledModel, library_rule
from .._compiler.description import Description
from .._compiler.faults import SEALED, Kind, Outcome, parts_of

_PACKAGE = str(Path(__file__).parents[2]) + os.sep
_Error = TypeVar("_Error", bound=Exception)
_reporting = ContextVar("reporting", default=True)


REPORT_WORDS = 4 * len(Outcome)  # for each filter


class Fault(NamedTuple):
    """A run-time error that a model's kernel reported: its code, time step and bad value."""

    code: int
    t: int
    value: np.floating[Any]


class Member(NamedTuple):
    """Identifies one filter of a batch in errors, by its number and by words for the message."""

    number: int | None
    phrase: str  # names it in the message, after the time
    advice: str = ""  # a last line for the message, from whoever made the batch

    def error(self, kind: type[_Error], message: str, t: int) -> _Error:
        """Make an error of this filter's, at time step t."""
        return with_location(kind(f"{message}\n{self.advice}".rstrip()), t, self.number)


ONLY_FILTER = Member(None, "")


def batch_member(number: int) -> Member:
    """Return how errors identify filter `number` of a batch that the user asked for."""
    return Member(number, f" in member {number} of the batch")


def with_location(error: _Error, t: int, member: int | None) -> _Error:
    """Give an error of a run its attributes: the time step, and the filter's number in a batch."""
    vars(error).update(t=t, member=member)
    return error


@contextlib.contextmanager
def faults_unreported() -> Iterator[None]:
    """Suppress the warnings from a model's kernels, as while trial parameters are evaluated."""
    token = _reporting.set(False)
    try:
        yield
    finally:
        _reporting.reset(token)


class FaultReporter:
    """Turns the error reports of a model's kernels into exceptions and one-time warnings."""

    def __init__(self, model: CompiledModel, dtype: np.dtype[Any]) -> None:
        self._model, self._dtype = model, dtype
        self.warned: set[int] = set()  # the codes that have had their warning

    def _fault(self, report: NDArray[np.uint32], outcome: Outcome) -> Fault:
        words = report[4 * outcome : 4 * outcome + 4]
        return Fault(int(words[0]), int(words[1]) & ~SEALED, words[2:].view(self._dtype)[0])

    def _message(self, fault: Fault, where: str, consequence: str = "") -> str:
        """Write the message for a run-time error in a model.

        `where` names the filter, and `consequence` is a closing sentence.
        """
        kind, number, broken = parts_of(fault.code)
        (position, name, length, axis), value = self._model.sites[number], fault.value
        name = "an array" if name.startswith("clr_v") else name  # of a traced function
        is_whole = abs(value) < 1e16 and value % 1 == 0
        shown = "NaN" if np.isnan(value) else f"{value:.0f}" if is_whole else str(value)
        when = f"at time step {fault.t}{where}"
        if kind == Kind.SUBSCRIPT:
            on_axis = "" if axis is None else f" on axis {axis}"
            limits = "within the array" if length is None else f"in [0, {length})"
            complaint = f"gives {name} the index {shown}{on_axis} {when}. "
            complaint += f"It must be a whole number {limits}."
        elif kind == Kind.DIVISION:
            complaint = f"divides the integer {shown} by 0 {when}. The result is taken to be 0."
        elif kind == Kind.PRECISION:
            complaint = (
                f"moves {name}, which is {shown} {when}, by steps too fine for float32 to hold. "
                "Pass dtype=np.float64, or take an origin off the state."
            )
        else:
            argument, demand = library_rule(broken)
            complaint = f"gives {name} the {argument} {shown} {when}. It must be {demand}."
        return position.message(complaint + consequence)

    def error(
        self, report: NDArray[np.uint32], t: int | None = None, member: Member = ONLY_FILTER
    ) -> Exception | None:
        """Return the error in one filter's report, or None. With `t`, only one at that time."""
        fault = self._fault(report, Outcome.FAILURE)
        if not fault.code or t not in (None, fault.t):
            return None
        kind = IndexError if parts_of(fault.code)[0] == Kind.SUBSCRIPT else ValueError
        return member.error(kind, self._message(fault, member.phrase), fault.t)

    def cause_of_vanishing(self, report: NDArray[np.uint32], t: int) -> str:
        """Name the error in the model's density that zeroed all weights at time t, or return ""."""
        fault = self._fault(report, Outcome.NO_WEIGHT)
        telling = fault.code and fault.t == t and parts_of(fault.code)[0] >= Kind.DENSITY
        return self._message(fault, "") if telling else ""

    def warn(self, reports: NDArray[np.uint32], ends: NDArray[Any] | float = np.inf) -> None:
        """Warn once of each non-fatal error that kernels reported before a filter's end."""
        if not _reporting.get():
            return
        reports = reports.reshape(-1, REPORT_WORDS)
        for outcome in Outcome.DROPPED_NAN, Outcome.LOST_PRECISION, Outcome.DIVISION_BY_ZERO:
            codes = np.where(reports[:, 4 * outcome + 1] < ends, reports[:, 4 * outcome], 0)
            for code, row in zip(*np.unique(codes, return_index=True), strict=True):
                if code and code not in self.warned:
                    dropped = " The call gave NaN, which reached no state or weight."
                    consequence = dropped if outcome == Outcome.DROPPED_NAN else ""
                    warn(self._message(self._fault(reports[row], outcome), "", consequence))
                    self.warned.add(int(code))


def warn_of_lost_parameters(
    model: Description, parameters: Mapping[str, object], dtype: np.dtype[Any]
) -> None:
    """Warn of a parameter that float32 rounds to 0 or 1, or loses in a sum with 1.

    Of an array, only the largest entry counts, since the others may vanish beside it.
    """
    for name, given in parameters.items() if dtype == np.float32 else ():
        if isinstance(given, float) or (
            type(given) is np.ndarray and given.dtype == float and given.size
        ):
            value = given if isinstance(given, float) else float(abs(given).max())
            if abs(value) < 2 and (loss := loss_in_float32(value, False)):
                verb = "reaches" if np.ndim(given) else "is"
                warn(f"The parameter {name} {verb} {value}, which {loss}")
            elif 0 < abs(value) < 2**-25 and _is_taken_from_one(model, name):
                warn(
                    f"The parameter {name} is {value}, so float32 rounds 1 - {name} to 1. Use 1e-7 "
                    "or more, or pass dtype=np.float64."
                )


def _is_taken_from_one(model: Description, name: str) -> bool:
    """Whether the model's C has the difference 1 - name."""
    difference = re.compile(rf"(?<![\w.])1(?:\.0*)?f? *- *{re.escape(name)}\b(?! *[*/])")
    return any(difference.search(text) for _, text in model.snippets)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause is found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)

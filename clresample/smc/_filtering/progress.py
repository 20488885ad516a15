"""Tells the user how far a long job has come."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from typing import TypeAlias

ProgressCallback: TypeAlias = Callable[[int, int], object]
ProgressOption: TypeAlias = bool | ProgressCallback


def progress_callback(progress: ProgressOption, unit: str) -> ProgressCallback:
    """Return the user's callback, or one that prints at most a few times a second."""
    shown = -math.inf

    def show(done: int, total: int) -> None:
        nonlocal shown
        if progress and (done == total or time.monotonic() - shown > 0.25):
            shown = time.monotonic()
            end = "\n" if done == total else ""
            print(f"\r{unit} {done} of {total}", end=end, file=sys.stderr, flush=True)

    return progress if callable(progress) else show

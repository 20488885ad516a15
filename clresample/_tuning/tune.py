"""`tune`: searches each entry of the table, and stores the winners."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import pyopencl as cl

from .._runtime import tuning_file
from .._runtime.devices import default_queue, require_queue
from .._runtime.forks import claim_driver
from .._runtime.hardware import describe, has_fp64
from .._runtime.parameters import FAMILIES, SIZE_CLASSES, Parameters
from .._runtime.queues import runtime_for
from . import export, radix_advice
from .search import Search
from .workloads import precisions_of, workload

_QUICK_SECONDS = 140  # after which a quick run tries no more candidates


def tune(
    families: str | Iterable[str] | None = None,
    *,
    quick: bool = False,
    overwrite: bool = False,
    csv: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    progress: bool = True,
    queue: cl.CommandQueue | None = None,
) -> list[dict[str, Any]]:
    """Find the fastest launch parameters for a device, and store them in the tuning file.

    Each winner is stored as soon as it is known, and later calls use it. Results do not change.

    Args:
        families: The families of kernels to tune, such as "systematic"; all by default.
        quick: Try fewer candidates, for float32 and large rows only.
        overwrite: Set an unusable tuning file aside, where it would else be a ValueError.
        csv: A file for all the measurements.
        plot: A .png, .svg or .pdf file for a plot of them, which needs matplotlib.
        progress: Whether to report on standard error.
        queue: A queue on the device to tune; the default one by default.

    Returns:
        The measurements, as dicts with the columns of the CSV file.

    Raises:
        ValueError: A family is unknown, or a file cannot be used.
    """
    chosen = _as_families(families)
    csv_path, plot_path = (Path(each) if each else None for each in (csv, plot))
    export.check_targets(csv_path, plot_path)
    claim_driver()
    require_queue(queue)
    device = (queue or default_queue()).device
    tuner = _Tuner(device, quick, progress)
    backup = tuning_file.prepare(tuner.path, device, overwrite)
    tuner.say(f"Tuning {describe(device)}" + (f"\nThe old file is now {backup}" if backup else ""))
    try:
        tuner.run(chosen)
    finally:
        if csv_path:
            export.write_csv(tuner.rows, csv_path)
        if plot_path:
            export.write_plot(tuner.rows, plot_path)
    tuner.say(f"The winners are in {tuner.path}")
    return tuner.rows


def _as_families(families: str | Iterable[str] | None) -> list[str]:
    names = [families] if isinstance(families, str) else families or FAMILIES
    chosen = list(dict.fromkeys(str(name).strip().lower() for name in names))
    for name in chosen:
        if name not in FAMILIES:
            raise ValueError(f"Unknown family {name!r}. The known ones are {', '.join(FAMILIES)}.")
    return chosen


class _Tuner:
    """One run of the tuner on a device, which collects its measurements."""

    def __init__(self, device: cl.Device, quick: bool, progress: bool) -> None:
        self.context = cl.Context([device])
        self.queue = cl.CommandQueue(self.context)
        self.quick = quick
        self.progress = progress
        self.path = tuning_file.location()
        self.rows: list[dict[str, Any]] = []

    def say(self, text: str) -> None:
        if self.progress:
            print(text, file=sys.stderr, flush=True)

    def run(self, families: list[str]) -> None:
        keys = [
            (family, precision, size)
            for family in families
            for precision in precisions_of(family, has_fp64(self.queue.device) and not self.quick)
            for size in (("large",) if self.quick else SIZE_CLASSES)
        ]
        start = time.monotonic()
        for k, entry in enumerate(keys, 1):
            self.say(f"[{k}/{len(keys)}] {', '.join(entry)}")
            self._search(entry, start + _QUICK_SECONDS * k / len(keys) if self.quick else math.inf)
        if "butterfly" in families:
            self.say("Butterfly radices at 2^20. To use some, pass Butterfly(radices).")
            runtime_for(self.queue).builder.override = None
            for row in radix_advice.sweep(self.queue, self.quick):
                self._record(("butterfly", "float32", "large"), row)

    def _search(self, entry: tuning_file.Entry, deadline: float) -> None:
        """Tune one family of kernels at one precision and size, and store the fastest choice."""
        first = len(self.rows)
        run, report = workload(self.queue, *entry), partial(self._report, entry)
        winner = Search(self.queue, entry, run, report).find(self.quick, deadline)
        if winner:
            tuning_file.store(self.path, self.queue.device, entry, winner)
            for row in self.rows[first:]:
                row["chosen"] = winner._asdict().items() <= row.items()
                if row["chosen"]:
                    self.say(f"  chosen: {export.label(row)}")

    def _report(
        self,
        entry: tuning_file.Entry,
        candidate: Parameters,
        outcome: str,
        seconds: float | None = None,
        relative: float | None = None,
    ) -> None:
        """Record a candidate's outcome. `relative` is its time over that of the best so far."""
        measured = {"outcome": outcome, "seconds": seconds, "relative": relative}
        self._record(entry, {**candidate._asdict(), **measured})

    def _record(self, entry: tuning_file.Entry, columns: dict[str, Any]) -> None:
        """Add a row of measurements, and report it as progress."""
        row = {**dict.fromkeys(export.COLUMNS), "chosen": False, **columns}
        row["family"], row["precision"], row["size"] = entry
        self.rows.append(row)
        self.say(export.describe(row))

"""The tuner's measurements as text, as CSV and as a plot."""

from __future__ import annotations

import csv
import importlib.util
from pathlib import Path
from typing import Any

from .._runtime.parameters import Parameters

COLUMNS = (
    *("family", "precision", "size", *Parameters._fields),
    *("radices", "outcome", "seconds", "relative", "error", "chosen"),
)


def label(row: dict[str, Any]) -> str:
    """Return a short name for the tuning candidate in a row of measurements."""
    if row["radices"]:
        return f"radices {row['radices']}"
    shape = "{layout}, group {group_size}, items {items}, lanes {lanes}, groups {teams_per_unit}"
    return shape.format(**row)


def describe(row: dict[str, Any]) -> str:
    """Format a row of measurements as a line of the progress report."""
    time = "" if row["seconds"] is None else f"{row['seconds'] * 1e3:.3f} ms, "
    error = "" if row["error"] is None else f"error {row['error']:.2f}, "
    time += "" if row["relative"] in (None, 1) else f"{row['relative']:.2f} of the best so far, "
    return f"  {label(row)}: {time}{error}{row['outcome']}"


def check_targets(csv_path: Path | None, plot_path: Path | None) -> None:
    """Check the output paths now, so that writing does not fail after minutes of measuring."""
    for path in csv_path, plot_path:
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise ValueError(f"Cannot write {path}. Name a file in a folder that exists.")
    if plot_path and not importlib.util.find_spec("matplotlib"):
        raise ValueError("A plot needs matplotlib. Install it, or this package's `plot` extra.")
    if plot_path and plot_path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"Cannot plot to {plot_path}. Name a .png, .svg or .pdf file.")


def write_csv(rows: list[dict[str, Any]], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, COLUMNS)
        writer.writeheader()
        writer.writerows(rows)


def write_plot(rows: list[dict[str, Any]], path: Path) -> None:
    """Plot the candidates' times, with a panel for each entry of the table."""
    from matplotlib.figure import Figure

    panels: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        if row["seconds"] is not None:
            panels.setdefault("{family}, {precision}, {size}".format(**row), []).append(row)
    across = min(len(panels), 3) or 1
    down = -(-len(panels) // across) or 1
    figure = Figure(figsize=(6.5 * across, 3 * down), layout="constrained")
    for k, (title, timed) in enumerate(panels.items(), 1):
        axis = figure.add_subplot(down, across, k, title=title, xscale="log", xlabel="ms")
        colours = ["tab:orange" if row["chosen"] else "tab:blue" for row in timed]
        milliseconds = [1e3 * row["seconds"] for row in timed]
        axis.barh([label(row) for row in timed], milliseconds, color=colours)
        axis.invert_yaxis()
    figure.savefig(path, dpi=80)

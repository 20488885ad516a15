"""Pickled models without a version name this module and its class, so both have to stay."""

from __future__ import annotations

from typing import NamedTuple


class Source(NamedTuple):
    snippets: tuple[tuple[str, str], ...]
    state: int
    statistics: int
    parameters: tuple[tuple[str, int, bool], ...]

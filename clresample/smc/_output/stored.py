"""The base of results that are pickled with a version, and that may hold more than their fields."""

from __future__ import annotations

from typing import Any, ClassVar, TypeVar

from ..._runtime.arguments import require_version

_Result = TypeVar("_Result", bound="Stored")


class Stored:
    """A frozen dataclass whose pickle is a dict: its fields, `version` and `extras`.

    The extras are a dict of plain types. They are no field, so `vars`, `dataclasses.asdict` and
    `dataclasses.replace` leave them out. A pickle with no version has version 1, and no extras.
    """

    __slots__ = ("_extras",)
    _VERSION: ClassVar[int] = 1

    def _plain_extras(self) -> dict[str, Any]:
        """Return the extras as they are pickled. A subclass converts any that are not plain."""
        return extras_of(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "version": self._VERSION, "extras": self._plain_extras()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = {"version": 1, "extras": {}, **state}
        require_version(fields, type(self).__name__, self._VERSION)
        del fields["version"]
        with_extras(self, fields.pop("extras"))
        vars(self).update(fields)


def with_extras(result: _Result, extras: dict[str, Any]) -> _Result:
    """Attach extras to a new result, and return it."""
    object.__setattr__(result, "_extras", extras)
    return result


def extras_of(result: Stored) -> dict[str, Any]:
    """Return what a result holds beside its fields."""
    return getattr(result, "_extras", {})

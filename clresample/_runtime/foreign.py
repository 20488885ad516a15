"""Reads the arrays of other libraries, none of which is imported here."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray


class SupportsDLPack(Protocol):
    """A tensor of another library, such as PyTorch's."""

    def __dlpack_device__(self) -> tuple[int, int]: ...


def has_mask(x: object) -> bool:
    """Whether this is a masked array, or a nested list that holds one."""
    if not isinstance(x, list | tuple):
        return isinstance(x, np.ma.MaskedArray)
    nested = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, x)))
    return nested and any(map(has_mask, x))


def unmasked(x: object) -> object:
    """Replace the masked entries by NaN."""
    if isinstance(x, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(x), np.nan, x.data)
    return list(map(unmasked, x)) if isinstance(x, list | tuple) else x


def is_null(value: object) -> bool:
    """Whether this is Python's or pandas' mark for a missing value."""
    return value is None or type(value).__name__ == "NAType"


def to_numpy(x: Any) -> NDArray[Any]:
    """Read anything that NumPy can, and tensors. Those on the CPU are not copied."""
    if getattr(x, "requires_grad", False):
        x = x.detach()
    if str(getattr(x, "dtype", "")).startswith(("torch.bfloat", "torch.float8")):
        x = x.float()  # NumPy has no such dtypes
    if hasattr(x, "__dlpack__") and not hasattr(x, "__array__"):
        return np.from_dlpack(x)
    return np.asarray(x)


def writable(tensor: Any, name: str) -> NDArray[Any]:
    """Return a NumPy array in the tensor's own memory. It is read-only if the tensor is."""
    try:
        array = _shared(tensor)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is a tensor whose memory NumPy cannot share ({error}). Pass one on the CPU, "
            "with a dtype that NumPy has, and without a gradient, or pass a NumPy array."
        ) from error
    # Older versions of DLPack do not say whether memory may be written, but `__array__` does.
    alias = np.asarray(tensor) if hasattr(tensor, "__array__") else array
    return alias if np.may_share_memory(alias, array) or not array.size else array


def _shared(tensor: Any) -> NDArray[Any]:
    """Return a NumPy view of a tensor through DLPack. Raises `BufferError` if it gives a copy."""
    try:
        return np.from_dlpack(tensor, copy=False)
    except TypeError:  # NumPy before 2.1 lacks the keyword, and so do older exporters
        first, second = np.from_dlpack(tensor), np.from_dlpack(tensor)
    if first.size and not np.may_share_memory(first, second):
        raise BufferError("it exports a copy")
    return first

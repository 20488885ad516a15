"""A tensor that is written to must share its memory."""

import numpy as np
import pytest

import clresample as clr


class Tensor:
    """An exporter from before the `copy` keyword."""

    def __init__(self, copies):
        self.array, self.copies = np.zeros(2, np.int32), copies

    def __array__(self, dtype=None, copy=None):
        return self.array

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, stream=None):
        return (self.array.copy() if self.copies else self.array).__dlpack__()


class NewTensor(Tensor):
    def __dlpack__(self, copy=None, **options):
        if self.copies and copy is False:
            raise BufferError("only a copy can be exported")
        return (self.array.copy() if self.copies else self.array).__dlpack__(**options)


class ReluctantTensor(Tensor):
    def __dlpack__(self, copy=None, **options):
        return (self.array if copy is False else self.array.copy()).__dlpack__(**options)


@pytest.mark.core
@pytest.mark.parametrize("old_numpy", [False, True])
@pytest.mark.parametrize("kind", [Tensor, NewTensor])
def test_out_is_filled_or_refused(monkeypatch, kind, old_numpy):
    if old_numpy:
        take = np.from_dlpack
        monkeypatch.setattr(np, "from_dlpack", lambda x: take(x))
    assert clr.resample([0.0, 1.0], out=kind(copies=False)).array.tolist() == [1, 1]
    with pytest.raises(TypeError, match=r"out is a tensor whose memory NumPy cannot share.*copy"):
        clr.resample([0.0, 1.0], out=kind(copies=True))


@pytest.mark.skipif(np.lib.NumpyVersion(np.__version__) < "2.1.0", reason="it has no `copy`")
def test_an_exporter_is_told_not_to_copy():
    assert clr.resample([0.0, 1.0], out=ReluctantTensor(copies=True)).array.tolist() == [1, 1]

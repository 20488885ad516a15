"""The package's own exceptions."""


class DeviceError(RuntimeError):
    """There is no usable OpenCL device, or the device lacks a feature that the call needs."""

    __module__ = "clresample"


class ProgramRefused(DeviceError):
    """A compiler that works has refused one program. `log` is what it said."""

    log = ""


class OutputTypeError(TypeError, ValueError):
    """`out` has the wrong dtype. NumPy raises either base class for that, so this is both."""

    __module__ = "clresample"

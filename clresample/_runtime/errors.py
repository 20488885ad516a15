"""The package's own exceptions."""

INSTALL_HINT = (
    "Install your GPU vendor's OpenCL driver, or PoCL for the CPU: `apt install pocl-opencl-icd`, "
    "`conda install -c conda-forge pocl` or `pip install pocl-binary-distribution`."
)


class DeviceError(RuntimeError):
    """There is no usable OpenCL device, or the device lacks a feature that the call needs."""

    __module__ = "clresample"


class OutputTypeError(TypeError, ValueError):
    """`out` has the wrong dtype. NumPy raises either base class for that, so this is both."""

    __module__ = "clresample"

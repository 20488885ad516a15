"""Fast, exact and portable resampling and random variates for particle filters, on OpenCL."""

from . import random
from ._primitives.gather import gather
from ._primitives.reductions import ess, logsumexp, normalize
from ._primitives.scans import adjacent_difference, cumsum
from ._resampling.classical import Multinomial, Stratified, Systematic
from ._resampling.resample import resample
from ._runtime.devices import DeviceError, default_queue, set_default_queue

__version__ = "0.1.0"

__all__ = [
    "DeviceError",
    "Multinomial",
    "Stratified",
    "Systematic",
    "adjacent_difference",
    "cumsum",
    "default_queue",
    "ess",
    "gather",
    "logsumexp",
    "normalize",
    "random",
    "resample",
    "set_default_queue",
]

"""Fast, exact and portable resampling and random variates for particle filters, on OpenCL."""

import importlib
from typing import TYPE_CHECKING

from . import random
from ._ancestry.gather import gather, gather_inplace
from ._ancestry.offspring import permute, to_ancestors, to_offspring
from ._primitives.quantiles import quantile
from ._primitives.reductions import ess, logsumexp, normalize
from ._primitives.scans import adjacent_difference, cumsum
from ._resampling.adaptive import Resampled, resample_adaptive
from ._resampling.butterfly import Butterfly
from ._resampling.categorical import Categorical
from ._resampling.chains import Megopolis, Metropolis, Rejection
from ._resampling.classical import SSP, Killing, Multinomial, Residual, Stratified, Systematic
from ._resampling.constrained import Augmented, Blocks
from ._resampling.resample import resample
from ._resampling.scheme import Scheme
from ._runtime.arrays import DeviceArray
from ._runtime.devices import default_queue, set_default_queue
from ._runtime.errors import DeviceError, OutputTypeError

if TYPE_CHECKING:
    from . import distributed, smc
    from ._tuning.tune import tune
else:

    def __getattr__(name: str) -> object:
        """Import the larger parts at their first use."""
        if name in ("distributed", "smc"):
            return importlib.import_module(f".{name}", __name__)
        if name == "tune":
            return importlib.import_module("._tuning.tune", __name__).tune
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__version__ = "0.1.0"

__all__ = [
    "SSP",
    "Augmented",
    "Blocks",
    "Butterfly",
    "Categorical",
    "DeviceArray",
    "DeviceError",
    "Killing",
    "Megopolis",
    "Metropolis",
    "Multinomial",
    "OutputTypeError",
    "Rejection",
    "Resampled",
    "Residual",
    "Scheme",
    "Stratified",
    "Systematic",
    "adjacent_difference",
    "cumsum",
    "default_queue",
    "distributed",
    "ess",
    "gather",
    "gather_inplace",
    "logsumexp",
    "normalize",
    "permute",
    "quantile",
    "random",
    "resample",
    "resample_adaptive",
    "set_default_queue",
    "smc",
    "to_ancestors",
    "to_offspring",
    "tune",
]

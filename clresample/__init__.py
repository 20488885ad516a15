"""Fast, exact and portable resampling and random variates for particle filters, on OpenCL."""

from . import distributed, random, smc
from ._ancestry.gather import gather, gather_inplace
from ._ancestry.offspring import permute, to_ancestors, to_offspring
from ._primitives.reductions import ess, logsumexp, normalize
from ._primitives.scans import adjacent_difference, cumsum
from ._resampling.adaptive import Resampled, resample_adaptive
from ._resampling.butterfly import Butterfly
from ._resampling.categorical import Categorical
from ._resampling.chains import Megopolis, Metropolis, Rejection
from ._resampling.classical import SSP, Killing, Multinomial, Residual, Stratified, Systematic
from ._resampling.constrained import Augmented, Blocks
from ._resampling.resample import resample
from ._runtime.devices import DeviceError, default_queue, set_default_queue
from ._tuning.tune import tune

__version__ = "0.1.0"

__all__ = [
    "SSP",
    "Augmented",
    "Blocks",
    "Butterfly",
    "Categorical",
    "DeviceError",
    "Killing",
    "Megopolis",
    "Metropolis",
    "Multinomial",
    "Rejection",
    "Resampled",
    "Residual",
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
    "random",
    "resample",
    "resample_adaptive",
    "set_default_queue",
    "smc",
    "to_ancestors",
    "to_offspring",
    "tune",
]

"""Particle filters that stay on the device."""

from . import functions
from ._builtin.linear import LinearGaussian
from ._builtin.volatility import StochasticVolatility
from ._filtering.filter import ParticleFilter
from ._filtering.results import FilterResult, FilterStep, WeightsVanished
from ._inference.chain import Chain
from ._inference.evaluate import Evaluation, evaluate
from ._inference.fit import Fit
from ._inference.if2 import if2
from ._inference.mcap import ProfileCurve, mcap
from ._inference.pmmh import pmmh
from ._inference.posterior import Posterior
from ._inference.profile import Profile, profile
from ._inference.standard_errors import StandardErrors, standard_errors
from ._inference.tempering import tempering
from ._models.model import Model
from ._models.panel import Panel
from ._models.timed import Data

__all__ = [
    "Chain",
    "Data",
    "Evaluation",
    "FilterResult",
    "FilterStep",
    "Fit",
    "LinearGaussian",
    "Model",
    "Panel",
    "ParticleFilter",
    "Posterior",
    "Profile",
    "ProfileCurve",
    "StandardErrors",
    "StochasticVolatility",
    "WeightsVanished",
    "evaluate",
    "functions",
    "if2",
    "mcap",
    "pmmh",
    "profile",
    "standard_errors",
    "tempering",
]

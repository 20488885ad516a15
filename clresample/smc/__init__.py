"""Particle filters that stay on the device."""

from . import functions
from ._builtin.linear import LinearGaussian
from ._builtin.volatility import StochasticVolatility
from ._filtering.filter import ParticleFilter
from ._filtering.results import FilterResult, FilterStep, WeightsVanished
from ._inference.chain import Chain
from ._inference.if2 import Fit, if2
from ._inference.pmmh import pmmh
from ._inference.tempering import Posterior, tempering
from ._models.model import Model

__all__ = [
    "Chain",
    "FilterResult",
    "FilterStep",
    "Fit",
    "LinearGaussian",
    "Model",
    "ParticleFilter",
    "Posterior",
    "StochasticVolatility",
    "WeightsVanished",
    "functions",
    "if2",
    "pmmh",
    "tempering",
]

"""Particle filters that stay on the device."""

from . import functions
from ._builtin.linear import LinearGaussian
from ._builtin.volatility import StochasticVolatility
from ._filtering.filter import ParticleFilter
from ._filtering.results import FilterResult, FilterStep, WeightsVanished
from ._inference.pmmh import Chain, pmmh
from ._models.model import Model

__all__ = [
    "Chain",
    "FilterResult",
    "FilterStep",
    "LinearGaussian",
    "Model",
    "ParticleFilter",
    "StochasticVolatility",
    "WeightsVanished",
    "functions",
    "pmmh",
]

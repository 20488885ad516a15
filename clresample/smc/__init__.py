"""Particle filters that stay on the device."""

from ._filter import ParticleFilter
from ._linear import LinearGaussian
from ._model import Model
from ._pmmh import Chain, pmmh
from ._results import FilterResult, FilterStep, WeightsVanished
from ._volatility import StochasticVolatility

__all__ = [
    "Chain",
    "FilterResult",
    "FilterStep",
    "LinearGaussian",
    "Model",
    "ParticleFilter",
    "StochasticVolatility",
    "WeightsVanished",
    "pmmh",
]

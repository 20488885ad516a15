"""Particle filters that stay on the device."""

from ._filter import ParticleFilter
from ._linear import LinearGaussian
from ._model import Model
from ._results import FilterResult, FilterStep
from ._volatility import StochasticVolatility

__all__ = [
    "FilterResult",
    "FilterStep",
    "LinearGaussian",
    "Model",
    "ParticleFilter",
    "StochasticVolatility",
]

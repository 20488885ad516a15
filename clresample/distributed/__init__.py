"""Resampling and filters over the ranks of an MPI communicator, with one device for each.

Every function is collective: all the ranks call it, and all return or all raise the same error.
"""

from ._filter import ParticleFilter
from ._redistribute import redistribute
from ._resample import ess, logsumexp, resample

__all__ = ["ParticleFilter", "ess", "logsumexp", "redistribute", "resample"]

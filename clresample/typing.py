"""The types that signatures mention, for annotating programs that call this package."""

from ._runtime.arguments import ArrayInput, Output, Size
from .distributed._group import Communicator
from .random._generator import Seed
from .smc._models.data import Inputs

__all__ = ["ArrayInput", "Communicator", "Inputs", "Output", "Seed", "Size"]

"""Random variates on the device: bit generators, and distributions on top of them."""

from ._bits import BitGenerator
from ._generator import Generator, default_rng
from ._philox import Philox
from ._source import kernel_source
from ._xorwow import XORWOW

__all__ = ["XORWOW", "BitGenerator", "Generator", "Philox", "default_rng", "kernel_source"]

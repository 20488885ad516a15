from ._bits import Philox
Seed = int
def bits_for(rng): return Philox(rng or 0)

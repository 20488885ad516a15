"""What the tests on ranks share. Every rank runs every test, and builds the whole input."""

from collections import Counter

import numpy as np
from mpi4py import MPI

WORLD = MPI.COMM_WORLD
RANK, SIZE = WORLD.rank, WORLD.size
LAST = SIZE - 1


def shard(n, seed):
    """This rank's part of an uneven split. The cuts often meet, or fall on the ends."""
    cuts = np.clip(np.random.default_rng(seed).integers(-n // 4, n + n // 4 + 1, SIZE - 1), 0, n)
    bounds = [0, *sorted(cuts), n]
    return slice(bounds[RANK], bounds[RANK + 1])


def even(n):
    return slice(n * RANK // SIZE, n * (RANK + 1) // SIZE)


class Metered(MPI.Intracomm):
    """Counts the rows that this rank sends, by their width in bytes, and its small messages."""

    def __init__(self, _):
        self.rows, self.largest_shared = Counter(), 0

    def Alltoallv(self, sent, received):
        self.rows[sent[2].size] += sum(sent[1][0])
        super().Alltoallv(sent, received)

    def allgather(self, value):
        self.largest_shared = max(self.largest_shared, len(MPI.pickle.dumps(value)))
        return super().allgather(value)

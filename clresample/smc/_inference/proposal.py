"""The random walk of `pmmh`, and how its warm-up finds the scales and the shape."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .constraints import Array

_TARGET = 0.2  # the rate of acceptance that the warm-up steers toward
_FIRST_WINDOW = 20  # iterations, after which the proposal first takes the shape of the draws
_MOST_ROUNDS, _FACTOR = 24, 4.0  # of the search for each scale
_TINY = 1e-4  # a step that is still growing, and below this after that search, is searched again
_OFFSETS = np.array([-2, -1, 1, 2])


def rough_scales(start: Array) -> Array:
    """Guess each coordinate's step size as a tenth of its magnitude, or 0.1 at zero."""
    return np.where(start == 0, 1, abs(start)) / 10


def find_scales(start: Array, log_density: Callable[[Array], Array]) -> Array:
    """Return a step size for each coordinate, from the curvature of a noisy log density.

    Each step grows or shrinks until the second differences just exceed the noise. Curvature, unlike
    a fall in density, gives the width of the posterior even far from its mode.
    """
    replicates = log_density(np.tile(start, (8, 1)))
    replicates = replicates[np.isfinite(replicates)]
    steps, d = rough_scales(start), len(start)
    if len(replicates) < 2:
        return steps
    centre, limit = replicates.mean(), 4 + 8 * replicates.std()

    def search(searching: NDArray[np.intp], factor: float) -> NDArray[np.intp]:
        """Grow or shrink each step size in `searching` by `factor`, until it overshoots.

        Return the coordinates whose steps are still growing.
        """
        directions = np.zeros(d)
        for _ in range(_MOST_ROUNDS):
            if not len(searching):
                break
            offsets = _OFFSETS[:, None, None] * steps[searching, None] * np.eye(d)[searching]
            rises = log_density((start + offsets).reshape(-1, d)).reshape(4, -1) - centre
            with np.errstate(invalid="ignore"):
                bends = [rises[0] - 2 * rises[1], rises[1] + rises[2], rises[3] - 2 * rises[2]]
            near = (np.fmin.reduce(np.abs(bends)) < limit) & (rises[1:3].max(axis=0) > -limit)
            wanted = np.where(near, 1, -1)
            turned = directions[searching] == -wanted
            steps[searching] *= factor ** np.where(turned, wanted / 2, wanted)
            directions[searching], searching = wanted, searching[~turned]
        return searching[directions[searching] > 0]

    growing = search(np.arange(d), _FACTOR)
    # Tiny steps come from a start such as 1e-200, which says nothing of the scale.
    tiny = growing[steps[growing] < _TINY]
    search(tiny, _FACTOR**_MOST_ROUNDS)
    search(tiny, _FACTOR)
    return np.asarray(steps * 2 / math.sqrt(limit * d))


class Proposal(NamedTuple):
    """An adaptive Gaussian random walk, with the running sums that its adaptation needs.

    Its covariance is pooled over the chains, in windows of the warm-up that double in length. A
    chain's pickle holds these fields by name.
    """

    root: Array  # a Cholesky factor of the covariance, before the scale
    log_scale: float = 0.0
    shaped: int = 0  # windows that had enough moves
    length: int = _FIRST_WINDOW
    # Of the window so far: its iterations and moves, and the sums of its gaps from the origin.
    seen: int = 0
    moves: int = 0
    origin: Array | float = 0.0
    sums: Array | float = 0.0
    products: Array | float = 0.0

    def steps(self, normals: Array) -> Array:
        """Turn a row of standard normals for each chain into its increment."""
        return np.asarray(math.exp(self.log_scale) * normals @ self.root.T)

    def adapted(self, free: Array, moves: int, left: int) -> Proposal:
        """Return the proposal updated by one iteration of the warm-up.

        `free` has the chains' positions, `moves` of them accepted, and `left` iterations remain.
        """
        seen, origin = self.seen + 1, self.origin if self.seen else free
        log_scale = self.log_scale + 2 * (moves / len(free) - _TARGET) / math.sqrt(seen)
        if self.shaped > 1:  # a noisy likelihood may rule out the target, however small the steps
            log_scale = min(max(log_scale, -0.7), 0.7)
        gaps = free - origin
        grown = self._replace(
            log_scale=log_scale,
            seen=seen,
            moves=self.moves + moves,
            origin=origin,
            sums=self.sums + gaps,
            products=self.products + gaps.T @ gaps,
        )
        # The last window runs on until a tenth of its length is left, to settle the scale.
        ends = left == self.length // 10 or (seen >= self.length and left > 2 * self.length)
        return grown._reshaped() if ends else grown

    def _reshaped(self) -> Proposal:
        """Update the proposal's covariance after an adaptation window, and double the window."""
        sums, d = np.asarray(self.sums), len(self.root)
        within = (self.products - sums.T @ sums / self.seen) / (self.seen * len(sums))
        # The best scale for a noisy likelihood is 2.56 / sqrt(d) (Sherlock and others 2015).
        current = math.exp(2 * self.log_scale) * self.root @ self.root.T
        trust = self.moves / (self.moves + d + 2)
        mixed = trust * 2.56**2 / d * within + (1 - trust) * current
        root = np.linalg.cholesky(mixed + np.diag(1e-12 * np.diag(mixed)))
        return Proposal(root, 0.0, self.shaped + (self.moves > 2 * d), 2 * self.length)

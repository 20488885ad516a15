"""Maps parameters from their natural scale to one flat vector that has no constraints, and back."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._runtime.arguments import as_float
from ..functions import expit

Constraint: TypeAlias = tuple[float | None, float | None] | str
Constraints: TypeAlias = Mapping[str, Constraint]
Array: TypeAlias = NDArray[np.float64]
Shape: TypeAlias = tuple[int, ...]

_LOPSIDED = 1000  # the ratio of |low| to |high| above which values are measured from `high`
_LEAST_GAP = 1e-290  # from a bound of 0. A prior can still divide it by a scale


class Interval:
    """The transform of a parameter with bounds: a log from one bound, or a logit between two.

    It acts on each entry separately, and is the base class of the other transforms. Their methods
    take any leading axes, and a last axis of `size` entries on the constrained (natural) scale, or
    `free` on the unconstrained one.
    """

    def __init__(self, shape: Shape, low: float = -math.inf, high: float = math.inf) -> None:
        self.shape, self.size, self.free = shape, math.prod(shape), math.prod(shape)
        self.requirement = f"strictly between {low} and {high}"
        self._bounds = [each for each in (low, high) if math.isfinite(each)]
        self._sign, self.ends = 1 if math.isfinite(low) else -1, (low, high)
        self._log_width = math.log(high - low)
        # Measured from so distant a `low`, a value near `high` would be lost to rounding.
        self._is_lopsided = abs(low) > _LOPSIDED * abs(high)
        self.nearest = _just_inside(low, high), _just_inside(high, low)

    @property
    def form(self) -> tuple[int, int, bool]:
        """What selects the transform's formula. Scalars of one form can be `stacked`."""
        return len(self._bounds), self._sign, self._is_lopsided

    @staticmethod
    def stacked(scalars: Sequence[Interval]) -> Interval:
        """Return one transform for the values of several scalars, along the last axis."""
        joint = copy.copy(scalars[0])
        for name in "_bounds", "nearest", "_log_width":
            setattr(joint, name, np.array([getattr(each, name) for each in scalars]).T.copy())
        return joint

    def interior_limits(self, dtype: np.dtype[Any]) -> tuple[float, float]:
        """Return the least and greatest values that a filter's precision keeps off the bounds."""
        with np.errstate(over="ignore"):
            ends = np.array(self.ends, dtype)
        tiny = np.finfo(dtype).tiny
        low, high = np.where(ends == 0, [tiny, -tiny], np.nextafter(ends, ends[::-1])).tolist()
        return low, high

    def nudge_inside(self, x: Array) -> Array:
        """Move values just inside a bound that they have rounded to, where a prior may be inf."""
        inside = np.minimum(np.maximum(x, self.nearest[0]), self.nearest[1])
        return np.where((x < self.ends[0]) | (x > self.ends[1]), x, inside)

    def to_free(self, x: Array) -> Array:
        """Map to the unconstrained scale. A value that breaks the constraint becomes non-finite."""
        signed_bounds = zip((self._sign, -1), self._bounds, strict=False)
        gaps = [np.log(sign * (x - bound)) for sign, bound in signed_bounds]
        return np.asarray(gaps[0] - gaps[1] if len(gaps) == 2 else gaps[0] if gaps else x)

    def to_natural(self, u: Array) -> Array:
        """Map to the constrained scale. `if2` also traces this, to run on the device."""
        if len(self._bounds) < 2:
            return self._bounds[0] + self._sign * np.exp(u) if len(self._bounds) else u
        low, high = self._bounds
        if self._is_lopsided:
            return high - (high - low) * expit(-u)
        return low + (high - low) * expit(u)

    def log_jacobian(self, u: Array) -> Array | float:
        """Return the log of the Jacobian determinant of `to_natural`."""
        return np.asarray(self.log_slopes(u).sum(-1))

    def log_slopes(self, u: Array) -> Array:
        """Return the log of the derivative of `to_natural`, for each entry."""
        if len(self._bounds) < 2:
            return u if len(self._bounds) else np.zeros_like(u)
        size = abs(u)
        return np.asarray(self._log_width + size - 2 * np.logaddexp(0, size))

    def in_precision(self, dtype: np.dtype[Any]) -> Callable[[Array], Array]:
        """Return `to_natural` for a filter's precision, in which it stays off the bounds."""
        if type(self) is not Interval:
            return self.to_natural
        rounded, (least, greatest) = copy.copy(self), self.interior_limits(dtype)
        limits = np.finfo(dtype)
        rounded._bounds = [dtype.type(np.clip(x, limits.min, limits.max)) for x in self._bounds]
        return lambda u: np.fmin(np.fmax(rounded.to_natural(u), least), greatest)


def _just_inside(end: float, other: float) -> float:
    """Return the value nearest to one end of an interval at which a prior can be evaluated."""
    if not math.isfinite(end):
        return end
    return math.nextafter(end, other) if end else math.copysign(_LEAST_GAP, other)


class Simplex(Interval):
    """The transform of shares that sum to 1 along the last axis: the log of each over the last."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, 0)
        self._length, self.requirement = shape[-1], "positive, with a sum of 1 along its last axis"
        self._rows = self.size // self._length
        self.free = self.size - self._rows

    def to_free(self, x: Array) -> Array:
        rows = x.reshape(*x.shape[:-1], self._rows, self._length)
        logs = np.log(np.where(abs(rows.sum(-1, keepdims=True) - 1) < 1e-5, rows, np.nan))
        return (logs[..., :-1] - logs[..., -1:]).reshape(*x.shape[:-1], self.free)

    def _logs(self, u: Array) -> Array:
        """Return each share's log ratio to the last share, by appending a 0 to each row of `u`."""
        rows = u.reshape(*u.shape[:-1], self._rows, self._length - 1)
        return np.concatenate([rows, np.zeros((*rows.shape[:-1], 1))], axis=-1)

    def to_natural(self, u: Array) -> Array:
        logs = self._logs(u)
        powers = np.exp(logs - logs.max(-1, keepdims=True))
        shares: Array = powers / powers.sum(-1, keepdims=True)
        return shares.reshape(*u.shape[:-1], self.size)

    def log_jacobian(self, u: Array) -> Array | float:
        logs = self._logs(u)
        logs -= np.logaddexp.reduce(logs, -1, keepdims=True)
        return np.asarray(logs.reshape(*u.shape[:-1], self.size).sum(-1))


class Covariance(Interval):
    """The transform of a covariance matrix: its Cholesky factor by rows, with a log diagonal."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self._n, self.requirement = math.isqrt(self.size), "symmetric and positive definite"
        self._lower = np.tril_indices(self._n)
        self._diagonal = self._lower[0] == self._lower[1]
        self.free = len(self._diagonal)
        # Where `to_natural` finds each entry of the factor: in u, among the exps, or the last 0.
        self._sources = np.full((self._n, self._n), self.free + self._n)
        self._sources[self._lower] = np.arange(self.free)
        np.fill_diagonal(self._sources, self.free + np.arange(self._n))

    def to_free(self, x: Array) -> Array:
        matrix = x.reshape(*x.shape[:-1], self._n, self._n)
        try:
            entries: Array = np.asarray(np.linalg.cholesky(matrix), float)[(..., *self._lower)]
        except np.linalg.LinAlgError:
            return np.full((*x.shape[:-1], self.free), np.nan)
        entries[..., self._diagonal] = np.log(entries[..., self._diagonal])
        symmetric = np.allclose(matrix, matrix.swapaxes(-1, -2), 1e-6, 0)
        return entries if symmetric else entries * np.nan

    def to_natural(self, u: Array) -> Array:
        zero = np.zeros((*u.shape[:-1], 1))
        entries = np.concatenate([u, np.exp(u[..., self._diagonal]), zero], axis=-1)
        root = entries[..., self._sources]
        return np.reshape(root @ root.swapaxes(-1, -2), (*u.shape[:-1], self.size))

    def log_jacobian(self, u: Array) -> Array | float:
        """Return the log Jacobian, for a density of the entries on and below the diagonal."""
        return self._n * math.log(2) + u[..., self._diagonal] @ np.arange(self._n + 1, 1, -1)


class ByUnit(Interval):
    """The transform of a simplex or a covariance that each of some units has for itself."""

    def __init__(self, units: int, inner: Interval) -> None:
        super().__init__((units, *inner.shape), *inner.ends)
        self._units, self._inner = units, inner
        self.free, self.requirement = units * inner.free, f"{inner.requirement}, in each unit"

    def _each(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], self._units, x.shape[-1] // self._units)

    def to_free(self, x: Array) -> Array:
        return self._inner.to_free(self._each(x)).reshape(*x.shape[:-1], self.free)

    def to_natural(self, u: Array) -> Array:
        return self._inner.to_natural(self._each(u)).reshape(*u.shape[:-1], self.size)

    def log_jacobian(self, u: Array) -> Array | float:
        return np.asarray(np.sum(self._inner.log_jacobian(self._each(u)), axis=-1))


def parse_constraints(constraints: Constraints | None) -> dict[str, Constraint]:
    """Check the constraints, and return them as strings and pairs of floats."""
    if constraints is not None and not isinstance(constraints, Mapping):
        raise TypeError("constraints must map each name to (low, high), 'simplex' or 'covariance'")
    parsed: dict[str, Constraint] = {}
    for name, each in (constraints or {}).items():
        if isinstance(each, str) and each in ("simplex", "covariance"):
            parsed[name] = each
            continue
        if isinstance(each, str) or not hasattr(each, "__len__") or len(each) != 2:
            raise ValueError(
                f"The constraint of {name} is {each!r}. Give (low, high), 'simplex' or "
                f"'covariance'."
            )
        low, high = (
            end if x is None else as_float(x, f"A bound of {name}")
            for x, end in zip(each, (-math.inf, math.inf), strict=True)
        )
        if not low < high:
            raise ValueError(f"The bounds of {name} are {each}, and the first must be the lower.")
        parsed[name] = low, high
    return parsed


def _scale(name: str, shape: Shape, constraint: Any, by_unit: bool = False) -> Interval:
    """Return the transform for a parameter's constraint, and check that its shape allows it."""
    if by_unit and isinstance(constraint, str):
        return ByUnit(shape[0], _scale(f"In each unit, {name}", shape[1:], constraint))
    if constraint == "simplex" and shape and shape[-1] > 1:
        return Simplex(shape)
    square = math.prod(shape) == 1 or (len(shape) == 2 and shape[0] == shape[1])
    if constraint == "covariance" and square:
        return Covariance(shape)
    if isinstance(constraint, str):
        raise ValueError(f"{name} has shape {shape}, and so cannot be a {constraint}.")
    return Interval(shape, *constraint)


class ParameterSpace:
    """Maps named parameters to one flat, unconstrained vector, and back.

    `scales` has each parameter's transform, and `parts` its slice of the vector. `known` names all
    the model's parameters. A constraint on one that is not in `shapes` is ignored. The first axis
    of those in `by_unit` is that of units, and a constraint holds within each.
    """

    def __init__(
        self,
        shapes: Mapping[str, Shape],
        constraints: Constraints | None,
        known: Collection[str],
        by_unit: Collection[str] = (),
    ) -> None:
        self.constraints = parse_constraints(constraints)
        for name in self.constraints.keys() - set(known):
            raise ValueError(f"constraints has {name!r}, and the model has {', '.join(known)}.")
        self.scales = {
            k: _scale(k, shape, self.constraints.get(k, ()), k in by_unit)
            for k, shape in shapes.items()
        }
        ends = np.cumsum([0, *(each.free for each in self.scales.values())]).tolist()
        self.parts = {name: slice(*ends[k : k + 2]) for k, name in enumerate(shapes)}
        self.size = ends[-1]
        # A sampler transforms a few points at a time, so the calls cost more than the arithmetic.
        forms: dict[object, list[str]] = {}
        for name, scale in self.scales.items():
            if type(scale) is Interval and not scale.shape:
                forms.setdefault(scale.form, []).append(name)
        self._stacks = [
            (
                names,
                np.array([self.parts[name].start for name in names]),
                Interval.stacked([self.scales[name] for name in names]),
            )
            for names in forms.values()
        ]
        self._others = self.scales.keys() - {name for names in forms.values() for name in names}

    def to_free(self, named: Mapping[str, Array], what: str) -> Array:
        """Map values with one leading axis to unconstrained vectors. Errors call them `what`."""
        parts = []
        for name, scale in self.scales.items():
            with np.errstate(all="ignore"):
                parts.append(scale.to_free(named[name].reshape(len(named[name]), scale.size)))
            for k in np.flatnonzero(~np.isfinite(parts[-1]).all(axis=-1))[:1]:
                raise ValueError(
                    f"{name} is {named[name][k]} in {what}, and must be {scale.requirement}."
                )
        return np.concatenate(parts, axis=-1)

    def to_natural(self, u: Array) -> tuple[dict[str, Array], Array]:
        """Map to the constrained scale. Return the values by name, and the log Jacobian."""
        named, terms = {}, {}
        with np.errstate(all="ignore"):
            for names, columns, scale in self._stacks:
                part = u.take(columns, -1)
                x, slopes = _clipped(scale, scale.to_natural(part)), scale.log_slopes(part)
                for k, name in enumerate(names):
                    named[name], terms[name] = x[..., k], slopes[..., k]
            for name in self._others:
                scale, part = self.scales[name], u[..., self.parts[name]]
                x = _clipped(scale, scale.to_natural(part))
                named[name] = x.reshape(u.shape[:-1] + scale.shape)
                terms[name] = np.asarray(scale.log_jacobian(part))
            log_jacobian = sum(map(terms.__getitem__, self.scales), np.zeros(u.shape[:-1]))
        return {name: named[name] for name in self.scales}, log_jacobian


def _clipped(scale: Interval, x: Array) -> Array:
    """Keep values just inside their bounds, to which they may have rounded."""
    return np.minimum(np.maximum(x, scale.nearest[0]), scale.nearest[1])

"""All that an inference method needs of a filter: runs over one series, for many parameters."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._resampling.classical import Multinomial, Systematic
from ..._resampling.scheme import traits
from ...random._engine import Engine
from ...random._generator import Seed, engine_for
from .._compiler.compiled import compile_model
from .._compiler.description import Description
from .._models.data import Inputs, Values
from .._models.model import Model
from .backward import draw_backward
from .batch import Batch, groups, run_group
from .progress import Report
from .stepper import Settings, Stepper
from .steppers import Steppers


class Estimates(NamedTuple):
    log_likelihoods: NDArray[np.float64]  # (filters,)
    vanished: NDArray[np.int64]  # the time at which each filter's weights did, or else T
    paths: NDArray[Any] | None  # (filters, size, T, n_states)


class Paths(NamedTuple):
    """What is asked of each filter beside its likelihood."""

    size: int = 1
    tries: int = 0  # Metropolis steps at each time. With none, a path follows its ancestors
    references: NDArray[Any] | None = None  # (filters, T, n_states), which hold one particle each


class Runs:
    """The filter's time, particles and model stay as they are."""

    def __init__(
        self, steppers: Steppers, engine: Engine, lock: threading.RLock, batch: Batch
    ) -> None:
        self._steppers, self._engine, self._lock, self.batch = steppers, engine, lock, batch
        self.settings, self.queue = steppers.own.settings, steppers.own.queue
        self.n_states = self.settings.model._description.n_states

    @classmethod
    def of(cls, pf: object, y: object, inputs: Inputs | None) -> Runs:
        """For one series."""
        if not isinstance(pf, HasRuns):
            raise TypeError(f"pf must be a clresample.smc.ParticleFilter, not {type(pf).__name__}")
        runs = pf._runs(y, None, inputs)
        if runs.batch.size is not None:
            raise ValueError("Inference takes one series, and its inputs. These have a batch axis.")
        return runs

    @property
    def model(self) -> Model:
        return self.settings.model

    def new_key(self, rng: Seed) -> int:
        """With None, it comes from the filter's generator."""
        return (self._engine if rng is None else engine_for(rng)).new_key()

    def values(
        self, parameters: Mapping[str, object], each: bool = False
    ) -> tuple[Values, dict[str, int]]:
        """Check some parameters, and return all that kernels read, and the lengths of batches."""
        return self.model._with(parameters, batch=True, each=each)

    def unread(self, names: Iterable[str]) -> list[str]:
        """Return those of some parameters on which the likelihood does not depend."""
        description = self.model._description
        reads = compile_model(description, "float").reads
        parts = reads.keys() - {"observe", "statistics", "log_transition"}
        idle = dict(description.parameters).keys() - {x for part in parts for x in reads[part]}
        return [name for name in names if name in idle]

    def fingerprint(self, estimated: Collection[str]) -> str:
        """Hash the data and the other parameters, as float32 holds them."""
        fixed = [x for name, x in sorted(self.model.parameters.items()) if name not in estimated]
        with np.errstate(over="ignore"):
            arrays = [
                np.asarray(each, "<f4") + 0 for each in (self.batch.y, self.batch.inputs, *fixed)
            ]
        joined = b"".join(np.where(np.isnan(x), np.float32(np.inf), x).tobytes() for x in arrays)
        return hashlib.sha256(joined).hexdigest()

    def with_own(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[Description, dict[str, str]]:
        """Return a form of the model that reads some parameters as given, and their names there."""
        return self.model._reading(shapes)

    def searching(self, description: Description, filters: int) -> Stepper:
        """Return a stepper for a form of the model, which resamples at each step."""
        own = self.settings.scheme
        scheme = own if traits(own).sorted_points else Systematic()
        settings = Settings(
            self.model._variant(description), self.settings.n, scheme, 1, self.settings.dtype
        )
        with self._lock:
            return self._steppers.for_batch(filters, settings)

    def estimate(
        self,
        batch: Batch,
        key: int,
        first: int = 0,
        paths: Paths | None = None,
        report: Report | None = None,
    ) -> Estimates:
        """Run filters that are numbered from `first`. Each depends on the key and its number."""
        with self._lock:
            parts = list(self._by_group(batch, key, first, paths, report))
        if len(parts) == 1:
            return parts[0]
        totals, times, drawn = zip(*parts, strict=True)
        return Estimates(
            np.concatenate(totals), np.concatenate(times), np.concatenate(drawn) if paths else None
        )

    def _by_group(
        self, batch: Batch, key: int, first: int, paths: Paths | None, report: Report | None
    ) -> Iterator[Estimates]:
        references, size = paths and paths.references, batch.size or 1
        stepper = self._steppers.for_batch(size, self._settings_for(paths), references is not None)
        stepper.expect(batch.y.shape[1] if paths else 0)
        for whole in groups(
            stepper, batch if batch.size else batch._replace(size=1, naming=""), key, first
        ):
            assert whole.members
            own = slice(whole.members.start - first, whole.members.stop - first)
            whole = whole._replace(
                keeps=bool(paths),
                references=None if references is None else references[own],
            )
            taken = run_group(stepper, whole, report)
            totals = np.concatenate([each.log_likelihoods for each in taken], axis=1)
            drawn = paths and draw_backward(
                stepper, taken[-1].state, whole, paths.size, paths.tries
            )
            yield Estimates(totals[:, -1], (totals > -np.inf).sum(axis=1), drawn)

    def _settings_for(self, paths: Paths | None) -> Settings | None:
        if paths is None:
            return None
        if paths.references is None:
            return self.settings._replace(genealogy=True, quantiles=None)
        # A held particle has no proposal density, and only independent draws are simple to
        # condition.
        plain = self.model._description.without("proposal", "initial_proposal", "statistics")
        return Settings(
            self.model._variant(plain),
            self.settings.n,
            Multinomial(),
            1,
            self.settings.dtype,
            genealogy=True,
        )


class HasRuns:
    def _runs(self, y: object, parameters: object, inputs: Inputs | None) -> Runs:
        raise NotImplementedError

"""All that an inference method needs of a filter: runs over one series, for many parameters."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._resampling.classical import Multinomial, Systematic
from ..._resampling.scheme import traits
from ...random._engine import Engine
from ...random._generator import Seed, engine_for
from .._compiler.compiled import compile_model
from .._compiler.description import Description
from .._models.data import Inputs, Values, holds_arrays
from .._models.labels import LabelOrders
from .._models.model import Model, resolve_parameters
from .._models.reports import Member
from .._models.variants.conditional import conditional
from .backward import draw_backward
from .batch import Batch
from .blocks import NO_PATHS, warn_if_blocks_vanished
from .groups import GroupResult, run_groups
from .progress import ProgressCallback
from .stepper import Segment, Settings, Stepper
from .steppers import Steppers


class Estimates(NamedTuple):
    """Each filter's log-likelihood from a batch, and its paths if they were requested."""

    log_likelihoods: NDArray[np.float64]  # (filters,)
    vanished: NDArray[np.int64]  # the time at which each filter's weights vanished, or else T
    paths: NDArray[Any] | None  # (filters, size, T, n_states)
    by_unit: NDArray[np.float64] | None = None  # (filters, units), for a panel

    @classmethod
    def joined(cls, parts: Sequence[Estimates]) -> Estimates:
        """Join the estimates of consecutive parts of a batch."""
        if len(parts) == 1:
            return parts[0]
        fields = zip(*parts, strict=True)
        return cls(*(None if each[0] is None else np.concatenate(each) for each in fields))  # type: ignore[arg-type]


class Sets(NamedTuple):
    """Some sets of parameters, each of which is to get a log-likelihood."""

    values: Values  # from `BatchRunner.values`
    numbers: range  # among all the sets of a job, which MPI ranks may share
    total: int  # how many the job has
    key: int
    identify: Callable[[int], Member]  # names a set in errors, by its number


class PathRequest(NamedTuple):
    """A request to sample state trajectories from each filter of a batch."""

    size: int = 1
    tries: int = 0  # Metropolis steps at each time. With none, a path follows its ancestors
    references: NDArray[Any] | None = None  # (filters, T, n_states), the paths to condition on


class BatchRunner:
    """Runs batches of filters for an inference method, without changing the user's filter."""

    units: tuple[Hashable, ...] = ()  # the labels of a panel
    specific: Collection[str] = ()  # the parameters that have an axis of those units

    def __init__(
        self, model: Model, steppers: Steppers, engine: Engine, lock: threading.RLock, batch: Batch
    ) -> None:
        self._steppers, self._engine, self._lock, self.batch = steppers, engine, lock, batch
        self.settings, self.queue = steppers.default.settings, steppers.default.queue
        self.model, self.description = model, self.settings.description

    @classmethod
    def of(cls, pf: object, y: object, inputs: Inputs | None) -> BatchRunner:
        """Check a user's filter and one series with its inputs, and return a runner for them."""
        if not isinstance(pf, HasBatchRunner):
            raise TypeError(f"pf must be a clresample.smc.ParticleFilter, not {type(pf).__name__}")
        runner = pf._batch_runner(y, None, inputs)
        if runner.batch.size is not None:
            raise ValueError("Inference takes one series, and its inputs. These have a batch axis.")
        return runner

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The value of each parameter that a call leaves as it is."""
        return self.model.parameters

    def name_vanishing(self, estimates: Estimates, row: int) -> str:
        """Return words for the unit in which a set's weights vanished, if there are units."""
        if estimates.by_unit is None or not (lost := np.isneginf(estimates.by_unit[row])).any():
            return ""
        return f" in the unit {self.units[int(lost.argmax())]!r}"

    def warn_if_vanished(self, estimates: Estimates) -> None:
        """Warn of any unit whose weights have vanished in every one of these filters."""
        warn_if_blocks_vanished(self.settings.blocks, estimates.log_likelihoods)

    def new_key(self, rng: Seed) -> int:
        """Draw a seed for a batch from `rng`, or from the filter's generator if that is None."""
        return (self._engine if rng is None else engine_for(rng)).new_key()

    def values(
        self, parameters: Mapping[str, object], each: bool = False
    ) -> tuple[Values, dict[str, int]]:
        """Check some parameters, and merge them with the model's.

        Return the values that kernels read, and the length of each parameter's batch axis, if it
        has one.
        """
        return resolve_parameters(self.model, parameters, batch=True, each=each)

    def in_model_order(self, name: str, value: object) -> object:
        """Put the labelled axes of a parameter's value in the order that the model has them in."""
        shape, orders = np.shape(self.model.parameters[name]), self.description.label_orders
        return (
            value
            if holds_arrays(value)
            else LabelOrders(orders).reorder(value, shape, f"The parameter {name}")
        )

    def unread(self, names: Iterable[str]) -> list[str]:
        """Return the parameters among `names` on which the likelihood does not depend."""
        description = self.description
        reads = compile_model(description, "float").reads
        parts = reads.keys() - {"observe", "statistics", "log_transition"}
        unused = dict(description.parameters).keys() - {x for part in parts for x in reads[part]}
        return [name for name in names if name in unused]

    def fingerprint(self, estimated: Collection[str]) -> str:
        """Hash the data and the parameters that are not `estimated`, rounded to float32."""
        fixed = [x for name, x in sorted(self.parameters.items()) if name not in estimated]
        with np.errstate(over="ignore"):
            arrays = [np.asarray(x, "<f4") + 0 for x in self._hashed(fixed)]
        joined = b"".join(np.where(np.isnan(x), np.float32(np.inf), x).tobytes() for x in arrays)
        return hashlib.sha256(joined).hexdigest()

    def _hashed(self, fixed: list[Any]) -> list[Any]:
        """List the arrays of the fingerprint, given the fixed parameters."""
        batch = self.batch
        return [batch.y, batch.inputs, *fixed, *([batch.substeps.rows] if batch.substeps else [])]

    def variant_stepper(
        self, description: Description, batch: Segment, pulled: tuple[int, ...] = ()
    ) -> Stepper:
        """Return a stepper that runs a modified model, as IF2's is, and resamples at every step.

        It resamples systematically, unless the filter's scheme has sorted points. `pulled` is as
        in `Settings`.
        """
        n, scheme, dtype = self.settings.n, self.settings.scheme, self.settings.dtype
        scheme = scheme if traits(scheme).sorted_points else Systematic()
        blocks = self.settings.blocks
        settings = Settings(description, n, scheme, 1, dtype, blocks=blocks, pulled=pulled)
        with self._lock:
            return self._steppers.for_batch(batch, settings)

    def _segment(self, sets: Sets) -> Segment:
        batch = self.batch._replace(size=len(sets.numbers), values=sets.values)
        return batch.segment(sets.key, sets.numbers.start)._replace(identify=sets.identify)

    def estimate_sets(self, sets: Sets, paths: PathRequest | None = None) -> Estimates:
        """Return the log-likelihood of each set of parameters, and any requested paths."""
        return self.estimate(self._segment(sets), paths)

    def estimate(
        self,
        batch: Segment,
        paths: PathRequest | None = None,
        report: ProgressCallback | None = None,
    ) -> Estimates:
        """Run a batch, and return its log-likelihoods and any requested paths.

        A filter's result depends only on its data, the key and its number.
        """
        if paths and paths.references is not None:
            inputs = np.broadcast_to(batch.inputs, (batch.filters, *batch.inputs.shape[1:]))
            batch = batch._replace(inputs=np.concatenate([inputs, paths.references], axis=2))
        with self._lock:
            stepper = self._steppers.for_batch(batch, self._settings_for(paths))
            stepper.check_length(batch.steps if paths else 0)
            groups = run_groups(stepper, batch._replace(store_history=bool(paths)), report=report)
            return Estimates.joined([_estimates(stepper, each, paths) for each in groups])

    def log_likelihoods(self, sets: Sets, report: ProgressCallback) -> Estimates:
        """Return the log-likelihood of each set, and report the percentage that is done."""
        batch, parts = self._segment(sets), []
        with self._lock:
            stepper = self._steppers.for_batch(batch)
            for group in run_groups(stepper, batch):
                parts.append(_estimates(stepper, group, None))
                report(100 * group.rows.stop // batch.filters, 100)
        return Estimates.joined(parts)

    def require_paths(self) -> None:
        """Raise if this filter or these data can give no paths of the states."""
        if self.settings.by_blocks:
            raise ValueError(NO_PATHS)

    def _settings_for(self, paths: PathRequest | None) -> Settings | None:
        """Return the filter settings needed to sample these paths, or None if the usual do."""
        if paths is None:
            return None
        if paths.references is None:
            return self.settings._replace(genealogy=True, quantiles=None)
        # Only independent draws are simple to condition.
        variant, n, dtype = conditional(self.description), self.settings.n, self.settings.dtype
        return Settings(variant, n, Multinomial(), 1, dtype, genealogy=True, conditional=True)


def _estimates(stepper: Stepper, group: GroupResult, paths: PathRequest | None) -> Estimates:
    """Collect the estimates of a finished group, and draw its paths."""
    last, none = group.results[-1], np.zeros(group.segment.filters, np.int64)
    survived = none + sum(each.survived for each in group.results)
    drawn = paths and draw_backward(stepper, last.state, group.segment, paths.size, paths.tries)
    return Estimates(last.log_likelihoods[:, -1], survived, drawn)


class HasBatchRunner:
    """The base by which `BatchRunner.of` recognises a `ParticleFilter` without importing it."""

    def _batch_runner(self, y: object, parameters: object, inputs: Inputs | None) -> BatchRunner:
        raise NotImplementedError

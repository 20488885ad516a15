"""The array that a traced function is given in place of numbers."""

from __future__ import annotations

import inspect
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from . import graph
from .context import InvalidInNumPy, Untraceable, current, current_origin, is_user_frame
from .graph import Elementwise, Index, Node, Positions, Shape, constant, positions_in
from .memory import Memory

# ufuncs.py and functions.py fill these. A ufunc goes by its name, so SciPy need not be imported.
UFUNCS: dict[str, Callable[..., Traced]] = {}
FUNCTIONS: dict[str, Callable[..., object]] = {}

_REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}
_METHODS = {
    *("sum", "prod", "max", "min", "mean", "var", "std", "any", "all", "argmax", "argmin"),
    *("cumsum", "cumprod", "clip", "round", "dot", "take", "repeat", "squeeze", "swapaxes"),
    *("ravel", "diagonal", "trace", "searchsorted"),
}


def is_traced(value: object) -> bool:
    """Whether a value is traced, or is a list, an array or a pandas object with a traced entry."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    if not isinstance(value, Traced) and hasattr(value, "iloc"):
        value = np.asarray(value)
    objects = isinstance(value, np.ndarray) and value.dtype == object
    return any(map(is_traced, value.flat)) if objects else isinstance(value, Traced)  # type: ignore[attr-defined]


def node_of(value: Any) -> Node:
    """Return the graph node of a traced array, of numbers, or of lists that mix the two."""
    if isinstance(value, Traced):
        return value.node
    if hasattr(value, "iloc"):  # a Series may hold traced numbers
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype == object:
        return node_of(value.tolist())
    return joined(np.stack, value).node if is_traced(value) else constant(value)


def traced(value: object) -> Traced:
    """Convert a value to a traced array, as `np.asarray` does to a plain one."""
    return value if isinstance(value, Traced) else Traced(node_of(value))


def joined(function: Callable[..., Positions], parts: Any, *options: Any, **named: Any) -> Traced:
    """Trace a NumPy function that joins arrays without arithmetic, such as `np.stack`.

    The function is run on the entries' positions, to see where each ends up.
    """
    nodes = [node_of(each) for each in parts]
    ends = np.cumsum([0, *(each.size for each in nodes)])
    numbered = [end + positions_in(x.shape) for end, x in zip(ends, nodes, strict=False)]
    memory = Memory(constant(np.zeros(ends[-1], bool if all(x.boolean for x in nodes) else float)))
    for positions, node in zip(numbered, nodes, strict=True):
        memory.write(np.asarray(positions), node)
    return Traced(memory.read(function(numbered, *options, **named)))


class Traced(NDArrayOperatorsMixin):
    """A symbolic array that acts as a NumPy array, and records each operation in a graph.

    It stands for a value of one particle.
    """

    __hash__ = None  # type: ignore[assignment]
    _has_no_axes = False  # whether it is an array of shape (), which unlike a number can change
    _labels: Any = None  # the axes of the pandas object that it was computed from

    def __init__(self, source: Node | Memory, positions: Positions | None = None) -> None:
        self._memory = Memory(source) if isinstance(source, Node) else source
        self._positions = positions  # in the memory, for a view
        self._write_back: Callable[[], None] | None = None  # for a row that a traced index chose

    @property
    def node(self) -> Node:
        """The node of the trace's graph that stands for the array's current contents."""
        if self._positions is None:
            return self._memory.whole()
        return self._memory.read(self._positions)

    @property
    def shape(self) -> Shape:
        return self._memory.shape if self._positions is None else self._positions.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_boolean(self) -> bool:
        return self._memory.boolean

    @property
    def _is_array(self) -> bool:
        """Whether NumPy would have an ndarray here, and not a scalar."""
        return self._has_no_axes or bool(self.shape)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The type for `isinstance` and `np.isscalar`, which is NumPy's own in the user's code."""
        context, caller = current.get(), sys._getframe(1)
        if not (context and context.mimics_types):
            return type(self)
        if caller.f_globals.get("__name__") == "abc":
            caller = caller.f_back or caller
        if not (is_user_frame(caller) or caller.f_code.co_name == "isscalar"):
            return type(self)
        context.type_tested = True
        return np.ndarray if self._is_array else self.dtype.type

    @property
    def dtype(self) -> np.dtype[Any]:
        if str(sys._getframe(1).f_globals.get("__name__")).endswith("core._methods"):
            raise AttributeError  # or `np.mean([a, b])` would convert its result to that type
        return np.dtype(bool if self._memory.boolean else int if self._memory.integer else float)

    @property
    def T(self) -> Traced:
        return self.transpose()

    def __repr__(self) -> str:
        return f"<a traced {f'array of shape {self.shape}' if self.shape else 'number'}>"

    def __format__(self, _: str) -> str:
        return repr(self)

    def __len__(self) -> int:
        if not self.shape:
            raise InvalidInNumPy("takes the length of a number.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Traced]:
        return (self[k] for k in range(len(self)))

    def _layout(self) -> Positions:
        """Return the offsets of the entries in the underlying storage, with NumPy's strides."""
        return positions_in(self.shape) if self._positions is None else self._positions

    def as_array_like(self, *others: object) -> Traced:
        """Make a new traced value behave as an ndarray and not as a scalar, and return it.

        It gets the memory order that NumPy gives a result computed from `others`. That decides
        whether a later `reshape` or `ravel` is a view.
        """
        self._has_no_axes = not self.shape
        layouts = [x._positions if isinstance(x, Traced) else x for x in others]
        strided = any(isinstance(x, np.ndarray) and not x.flags.c_contiguous for x in layouts)
        if self.ndim > 1 and strided:
            arrays = [x._layout() if isinstance(x, Traced) else np.asarray(x) for x in others]
            dtypes = [*(x.dtype for x in arrays), np.intp]
            iterator = np.nditer([*arrays, None], ["zerosize_ok", "refs_ok"], op_dtypes=dtypes)
            if (positions := iterator.operands[-1]).shape == self.shape:
                positions[...] = positions_in(self.shape)
                self._positions = positions
        return self

    def moved(self, function: Callable[..., Any], *options: Any, **named: Any) -> Any:
        """Trace a NumPy function that only rearranges entries, such as a slice or a transposition.

        The function is run on the entries' positions. The result is a view where NumPy's would be.
        """
        layout = self._layout()

        def wrap(result: Any) -> Traced:
            is_array = isinstance(result, np.ndarray)
            if is_array and self._is_array and np.may_share_memory(result, layout):
                view = Traced(self._memory, result)
                view._write_back, view._has_no_axes = self._write_back, not result.ndim
                return view
            copy = Traced(Memory(self._memory.read(np.asarray(result)), self._memory.integer))
            stays_array = is_array and (self._is_array or result.ndim)
            return copy.as_array_like(result) if stays_array else copy

        result = function(layout, *options, **named)
        return [wrap(each) for each in result] if isinstance(result, list | tuple) else wrap(result)

    def copy(self, order: str = "C") -> Traced:
        return traced(self.moved(np.ndarray.copy, order))

    def reshape(self, *shape: Any, order: str = "C") -> Traced:
        return traced(self.moved(np.ndarray.reshape, *shape, order=order))

    def transpose(self, *axes: Any) -> Traced:
        return traced(self.moved(np.ndarray.transpose, *axes))

    def flatten(self, order: str = "C") -> Traced:
        return traced(self.moved(np.ndarray.flatten, order))

    def astype(self, dtype: DTypeLike) -> Traced:
        kind, real = np.dtype(dtype).kind, Traced(graph.as_real(self.node))
        if kind not in "biuf":
            raise Untraceable(f"converts to {np.dtype(dtype)}. A model has only real numbers.")
        if kind in "iu":
            result = Traced(Memory(UFUNCS["trunc"](real).node, integer=True))
        else:
            result = Traced(graph.as_boolean(self.node)) if kind == "b" else real
        return result.as_array_like(self) if self._is_array else result

    def __mul__(self, other: object) -> Any:
        _refuse_matrix(self, other)
        return super().__mul__(other)

    def __rmul__(self, other: object) -> Any:
        _refuse_matrix(self, other)
        return super().__rmul__(other)

    def __getattr__(self, name: str) -> Callable[..., object]:
        # An array of objects, as from `np.array([a, b])`, looks its ufuncs up as methods.
        method = partial(_apply, name) if name in _METHODS else UFUNCS.get(name)
        if method is None:
            if name == "__array_struct__" and (context := current.get()):
                # NumPy asks for this when it makes an array of objects.
                context.object_arrays.append(current_origin())
            raise AttributeError(f"A traced array has no attribute {name!r}")
        return lambda *options, **named: method(self, *options, **named)

    def __getitem__(self, key: Any) -> Traced:
        if not is_traced(key):
            return traced(self.moved(np.ndarray.__getitem__, key))
        entries = _index_per_axis(key, self.ndim)
        axes = tuple(k for k, each in enumerate(entries) if not isinstance(each, slice))
        indices = [_wrap_negative(entries[k], self.shape[k]) for k in axes]
        front = graph.broadcast(*(each.shape for each in indices))
        rest = tuple(length for k, length in enumerate(self.shape) if k not in axes)
        result = Traced(Index(front + rest, (self.node, *indices), self._memory.boolean, axes=axes))
        if rest and not front:
            place = tuple(x if k in axes else slice(None) for k, x in enumerate(entries))
            result._act_as_view(self, place)
        result = result[(..., *(each for each in entries if isinstance(each, slice)))]
        together = axes[-1] - axes[0] < len(axes)  # NumPy then leaves the new axes in their place
        new = np.arange(len(front))
        if together and front:
            return traced(result.moved(np.moveaxis, new, new + axes[0]))
        return result

    def _act_as_view(self, whole: Traced, place: tuple[object, ...]) -> None:
        """Make this copy of `whole[place]` write through to `whole`, as NumPy's view would."""

        def write_back() -> None:
            whole[place] = self
            self._memory.act_as_view(whole._memory)

        self._write_back, self._memory.integer = write_back, whole._memory.integer
        self._memory.act_as_view(whole._memory)

    def __setitem__(self, key: Any, value: object) -> None:
        layout = self._layout()
        if is_traced(key):
            key, value = ..., self._replaced(key, value)
        node, positions = node_of(value), np.asarray(layout[key])
        if graph.broadcast(node.shape, positions.shape) != positions.shape:
            raise InvalidInNumPy(f"assigns shape {node.shape} to shape {positions.shape}.")
        self._memory.write(positions, node)
        if self._write_back:
            self._write_back()

    def _replaced(self, key: object, value: object) -> object:
        """Return a copy of the array with `value` assigned at a traced mask or index."""
        where, new = FUNCTIONS["where"], traced(value)
        is_mask = isinstance(key, Traced) and key.dtype == bool and key.shape == self.shape
        if is_mask and not new.shape:
            return where(key, new, self)
        entries, chosen = _index_per_axis(key, self.ndim), traced(True)
        kept = [isinstance(each, slice) for each in entries]
        for axis, (each, length) in enumerate(zip(entries, self.shape, strict=True)):
            if each != slice(None) if kept[axis] else traced(each).shape:
                raise Untraceable(
                    "assigns through a traced index with arrays or slices. Use np.where, or give "
                    "each axis one number or `:`."
                )
            if not kept[axis]:
                numbers = np.arange(length).reshape(-1, *[1] * (self.ndim - axis - 1))
                chosen = chosen & (traced(numbers.ravel())[each] == numbers)
        rows = tuple(length for length, keep in zip(self.shape, kept, strict=True) if keep)
        spread = Traced(graph.broadcast_to(new.node, graph.broadcast(new.shape, rows)))
        return where(chosen, spread[tuple(slice(None) if keep else None for keep in kept)], self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> object:
        name, (out, *more) = ufunc.__name__, options.pop("out", (None,))
        if more:
            raise Untraceable(f"passes out= to {name}. Leave it out.")
        if method == "outer" and name in UFUNCS:
            first, second = map(traced, inputs)
            inputs, method = (first[(..., *[None] * second.ndim)], second), "__call__"
        if method == "reduce" and name in _REDUCTIONS and out is None:
            return _apply(_REDUCTIONS[name], *inputs, **{"axis": 0, **options})
        if name not in UFUNCS or method != "__call__":
            raise _unsupported(name if method == "__call__" else f"{name}.{method}")
        if options:
            option = next(iter(options))
            raise Untraceable(f"passes {option}= to {name}. Leave it out, or use np.where.")
        result = UFUNCS[name](*inputs)
        if isinstance(result, Traced) and result.shape and name != "matmul":
            result.as_array_like(*inputs)._labels = _common_labels(inputs)
        if isinstance(out, Traced) and out._is_array:
            if out.dtype == bool != result.dtype:
                raise Untraceable("puts reals into an array of booleans. Write `a = a + b`.")
            out[...] = result
            return out
        if isinstance(out, np.ndarray):
            raise Untraceable(
                "changes a plain array in place by a traced value. Write `a = a + b` for `a += b`."
            )
        return result  # a number is never changed in place

    def __array_function__(
        self, function: Callable[..., object], _: object, args: Any, kwargs: Mapping[str, object]
    ) -> object:
        name = function.__name__
        if getattr(np, name, None) is not function:  # np.linalg.trace is not np.trace
            name = f"{function.__module__.removeprefix('numpy.')}.{name}"
        if name not in FUNCTIONS:
            raise _unsupported(name)
        return _apply(name, *args, **kwargs)

    def __round__(self, decimals: int = 0) -> object:
        return FUNCTIONS["round"](self, decimals)

    def __floor__(self) -> Traced:
        return UFUNCS["floor"](self)

    def __ceil__(self) -> Traced:
        return UFUNCS["ceil"](self)

    def __copy__(self, _: object = None) -> Traced:
        return self.copy("K")

    __deepcopy__ = __copy__

    def __bool__(self) -> NoReturn:
        raise Untraceable(
            "branches on a value that is not known until the model runs. Write "
            "np.where(condition, a, b) for `if`; &, | and ~ for `and`, `or` and `not`; and "
            "np.maximum and np.minimum for `max` and `min`. Build an array of such values with "
            "np.stack, and not with np.array or a list."
        )

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "needs a plain number, and this one is not known until the model runs. Write np.exp "
            "for math.exp, and so on. Build arrays with np.stack or np.zeros_like, draw from "
            "`rng`, and take densities from clresample.smc.functions."
        )

    def __index__(self) -> NoReturn:
        raise Untraceable(
            "needs a plain integer, and this one is not known until the model runs. Write "
            "np.floor(a).astype(int) for int(a). To take an entry of a plain array, make the array "
            "a parameter. A loop, a slice or a shape needs a number that is fixed."
        )

    __int__ = __index__


def _refuse_matrix(array: Traced, other: object) -> None:
    if isinstance(other, np.matrix) and array.shape:
        raise Untraceable(
            "applies * to an np.matrix, for which that is a matrix product. Take np.asarray of the "
            "matrix, and write @."
        )


def _common_labels(inputs: tuple[object, ...]) -> Any:
    """Return the pandas labels that some operands share, and refuse labels that disagree."""
    indexes = [x._labels if isinstance(x, Traced) else getattr(x, "axes", None) for x in inputs]
    labelled = [each for each in indexes if each is not None]
    for axes in labelled[1:]:
        if not all(a.equals(b) for a, b in zip(axes[::-1], labelled[0][::-1], strict=False)):
            raise Untraceable(
                "combines pandas objects whose labels differ, which pandas would match by label. "
                "Put them in one order first, and take .to_numpy()."
            )
    return max(labelled, key=len, default=None)


def _apply(name: str, /, *args: object, **kwargs: object) -> object:
    """Call the traced version of a NumPy function, or refuse arguments that it does not take."""
    signature = inspect.signature(FUNCTIONS[name])
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        complaint = f"calls {name} in a way that cannot be traced."
        raise Untraceable(f"{complaint} It takes {', '.join(signature.parameters)}.") from None
    return FUNCTIONS[name](*args, **kwargs)


def _unsupported(name: str) -> Untraceable:
    return Untraceable(f"calls {name}, which cannot be traced. docs/models.md lists what can.")


def _index_per_axis(key: object, ndim: int) -> list[Any]:
    """Expand a subscript to one index or slice for each axis, filling in any ellipsis."""
    entries: list[Any] = list(key) if isinstance(key, tuple) else [key]
    if any(each is None for each in entries):
        raise Untraceable("has None beside a traced index. Add the axis afterwards.")
    at = next((k for k, each in enumerate(entries) if each is ...), len(entries))
    others = len(entries) - (at < len(entries))
    if others > ndim:
        raise InvalidInNumPy(f"gives {others} indices to an array with {ndim} axes.")
    return [*entries[:at], *[slice(None)] * (ndim - others), *entries[at + 1 :]]


def _wrap_negative(index: object, length: int) -> Node:
    """Return the node of an index, in which a negative one counts from the end.

    An index out of range stays as it is, so that the error can show it.
    """
    node = node_of(index)
    if node.boolean:
        raise Untraceable(
            "selects by a traced condition, so the length is not known. Write "
            "np.where(condition, a, 0)."
        )
    text = f"({{0}} < 0) & ({{0}} >= -{length}) ? {{0}} + {length} : {{0}}"
    return graph.elementwise(Elementwise(text, lambda k: np.where(k < 0, k + length, k)), node)

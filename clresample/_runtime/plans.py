"""Launch plans: all that can be worked out for a pipeline before its buffers are known."""

from __future__ import annotations

import functools
import struct
import threading
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyopencl as cl

from .arrays import View, new
from .declarations import EntryPoint
from .interrupts import interruptibly
from .parameters import Parameters
from .pool import ALIGNMENT
from .programs import Builder, Options, Program
from .quirks import MOST_WORK_ITEMS, set_buffers, set_bytes
from .quirks.direct import DirectKernel

# A watchdog ends a launch that runs for seconds. So these bound the work of one launch, and that of
# one work-item in it, to what a slow GPU should do in a fraction of a second.
MOST_WORK = 2**30
MOST_SERIAL_WORK = 2**18

_FORMATS = {"u4": "I", "i4": "i", "u8": "Q", "i8": "q", "f4": "f", "f8": "d"}

# Takes a launch's arguments by name. Returns the part of the kernel's struct of numbers that
# depends on them, and its buffer arguments as (index, buffer, index, buffer, ...).
_Binder: TypeAlias = Callable[[Mapping[str, object]], tuple[bytes, tuple[object, ...]]]
# Overwrites some of those numbers in place, from the arguments by name.
Patcher: TypeAlias = Callable[[bytearray, Mapping[str, object]], object]


class Pipeline(NamedTuple):
    """A sequence of kernels from one template, with the options that specialise it.

    With no names, it has all the template's kernels, in order.
    """

    template: str
    kernels: tuple[str, ...]
    options: Options

    def only(self, *kernels: str) -> Pipeline:
        return Pipeline(self.template, kernels, self.options)


@functools.lru_cache(maxsize=1024)
def pipeline(template: str, *kernels: str, **options: object) -> Pipeline:
    """Make a `Pipeline`: some or all of a template's kernels, with their options."""
    return Pipeline(template, kernels, tuple(options.items()))


class Grid(NamedTuple):
    """The size of a launch: its rows and their length. Each chunk of a row gets a work-group."""

    rows: int
    n: int  # the length of a row, which selects the launch parameters
    work: int  # roughly how many elements a row reads and writes, which sets the number of chunks
    size: int = 0  # a second length that the scratch may depend on, such as that of an output
    parallel: int = 0  # if not 0, the most work-items or lanes that a row can keep busy
    columns: int = 0  # a third length for the scratch
    chunks: int = 0  # if not 0, exactly so many


class Field(NamedTuple):
    """The offset and type of one array within a launch's scratch buffer."""

    offset: int  # in bytes
    length: int  # elements for each row
    dtype: np.dtype[Any]


Fields: TypeAlias = Mapping[str, Field]


class Launch(NamedTuple):
    """One enqueue of a kernel: its sizes, and how its arguments are set."""

    kernel: cl.Kernel
    work_items: tuple[int]
    group_size: tuple[int]
    constants: bytes  # the start of the kernel's struct of numbers
    bind: _Binder
    entry: EntryPoint


class Plan(NamedTuple):
    """A prepared launch of some kernels at one size: the program, work sizes and scratch layout."""

    template: str
    names: frozenset[str]  # of the arguments
    launches: tuple[Launch, ...]
    lock: threading.Lock
    chunks: int
    work_groups: int
    fields: Fields
    scratch_bytes: int
    program: Program
    entries: tuple[EntryPoint, ...]

    def mismatch(self, given: Collection[str]) -> TypeError:
        """Return the error for a launch with missing or unknown arguments."""
        faults = {"missing": self.names - set(given), "unknown": set(given) - self.names}
        listed = [f"{fault}: {', '.join(sorted(each))}" for fault, each in faults.items() if each]
        return TypeError(f"Wrong arguments for {self.template} ({'; '.join(listed)})")


class Scratch(NamedTuple):
    """The working memory of a launch: one buffer, divided into the declared arrays."""

    buffer: cl.Buffer | None
    plan: Plan

    def field(self, name: str) -> View:
        offset, _, dtype = self.plan.fields[name]
        return new(View, (self.buffer, offset, dtype))


def make_plan(builder: Builder, pipeline: Pipeline, grid: Grid) -> Plan:
    """Prepare some kernels for one size of job: choose parameters, compile and lay out memory."""
    template, names, options = pipeline
    by_name = dict(options)
    tuned_as, real = str(by_name.get("tuned_as", template)), str(by_name.get("real", "float"))
    wanted = builder.parameters(tuned_as, real, grid.n)
    parts = max(-(-grid.rows * grid.work // MOST_WORK), 1)
    chunks = grid.chunks or _chunks(wanted, grid, parts * builder.device.max_compute_units)
    # With one chunk, one launch can run all the kernels, with barriers between. PoCL compiles each
    # entry point apart, so its cpu layout uses that joint one for more chunks too, once per kernel.
    if not names and (chunks == 1 or (builder.target.pocl and wanted.layout == "cpu")):
        options += (("one_launch", True),)
    program = builder.program(template, wanted, options)
    fields, nbytes = _lay_out(program, grid, chunks)
    entry_points, rows = program.source.entry_points, grid.rows
    entries = tuple(entry_points[name] for name in names or entry_points)
    launches = tuple(x for e in entries for x in _launches(program, e, rows, chunks, fields, parts))
    takes = frozenset(x.name.split(".")[0] for e in entries for x in e.numbers + e.arrays)
    lock, groups = program.lock, rows * chunks
    return Plan(template, takes, launches, lock, chunks, groups, fields, nbytes, program, entries)


def generate_code(builder: Builder, plan: Plan) -> None:
    """Make PoCL generate the machine code of the plan's new kernels, by empty launches.

    On its cpu layout, PoCL compiles a kernel at the first launch. The wait for a real launch could
    not be interrupted, since that may use the caller's memory.
    """
    if builder.target.pocl and plan.program.parameters.layout == "cpu":
        for entry in plan.entries:
            if entry.name not in plan.program.launched:
                interruptibly(functools.partial(_launch_empty, builder, plan.program, entry))


def _launch_empty(builder: Builder, program: Program, entry: EntryPoint) -> None:
    """Launch an entry point with no chunks, so that it returns at once, and wait for it."""
    queue, kernel = cl.CommandQueue(builder.context, builder.device), program.kernels[entry.name]
    numbers = _numbers(entry, program.source.declarations.dtypes)
    nbytes = 16 * (1 + len(entry.scratch)) + numbers.size
    with program.lock:
        set_bytes(kernel, 0, bytes(nbytes))
        set_buffers(kernel, tuple(x for k in range(1, kernel.num_args) for x in (k, None)))
        event = cl.enqueue_nd_range_kernel(queue, kernel, (1,), (1,))
    event.wait()
    program.launched[entry.name] = DirectKernel(kernel, program.lock, nbytes)


def _chunks(parameters: Parameters, grid: Grid, units: int) -> int:
    """Return the number of chunks in a row: enough to fill the compute units, if there is work."""
    # A GPU rounds up, so that no work-group has a tile more than all the others.
    rounding = parameters.grain - 1 if parameters.layout == "gpu" else 0
    worthwhile = (grid.work + rounding) // parameters.grain
    chunks = min(worthwhile, -(-parameters.teams_per_unit * units // max(grid.rows, 1)))
    if grid.parallel:
        chunks = min(chunks, -(-grid.parallel // (parameters.group_size * parameters.lanes)))
    return max(chunks, 1)


def _lay_out(program: Program, grid: Grid, chunks: int) -> tuple[dict[str, Field], int]:
    """Place the declared scratch fields in one buffer. Return them, and its size in bytes."""
    declarations, tile = program.source.declarations, program.parameters.tile
    lengths = {"n": grid.n, "size": grid.size, "columns": grid.columns, "chunks": chunks}
    scope = {**lengths, "tiles": lambda n: -(-n // tile)}
    fields, end = {}, 0
    for name, variable in declarations.scratch.items():
        length, dtype = eval(variable.length or "", scope), declarations.dtypes[variable.type]
        fields[name] = Field(end, length, dtype)
        end += -(-grid.rows * length * dtype.itemsize // ALIGNMENT) * ALIGNMENT
    return fields, end


def _launches(
    program: Program, entry: EntryPoint, rows: int, chunks: int, fields: Fields, parts: int
) -> list[Launch]:
    """Plan the enqueues of one kernel, with its work split into about `parts` launches.

    Each has the constant start of the struct of kernels/runtime/entry_point.cl.mako.
    """
    bind, size = _binder(entry, program.source.declarations.dtypes), program.parameters.group_size
    scratch_layout = [number for each in entry.scratch for number in fields[each.name][:2]]
    # Each pass has the kernel to run, counted from 1 or 0 for all, and its number of work-groups.
    passes = [(0, rows)]
    if chunks > 1:
        passes = [(k, rows * (1 if x.per_row else chunks)) for k, x in enumerate(entry.kernels, 1)]
    limit = min(max(-(-rows * chunks // parts), 1), MOST_WORK_ITEMS // size)
    kernel, launches = program.kernels[entry.name], []
    for only, groups in passes:
        for first in range(0, groups, limit):
            head = struct.pack(f"<QII{len(scratch_layout)}Q", first, chunks, only, *scratch_layout)
            work_items = min(groups - first, limit) * size
            launches.append(Launch(kernel, (work_items,), (size,), head, bind, entry))
    return launches


def _numbers(entry: EntryPoint, dtypes: Mapping[str, np.dtype[Any]]) -> struct.Struct:
    """Return the `struct` format of a kernel's scalar arguments that change between calls."""
    codes = "<" + "Q" * len(entry.arrays)
    codes += "".join(_FORMATS[dtypes[each.type].str[1:]] for each in entry.numbers)
    return struct.Struct(f"{codes}{-struct.calcsize(codes) % 8}x")


@functools.lru_cache(maxsize=64)
def _compiled_patcher(fields: tuple[tuple[str, int, str], ...]) -> Patcher:
    """Generate the function that packs each (path, offset, format) into a struct of numbers."""
    calls = "".join(
        f"pack({code!r}, numbers, {at}, {_lookup(path)}), " for path, at, code in fields
    )
    patch: Patcher = eval(f"lambda numbers, given: ({calls})", {"pack": struct.pack_into})
    return patch


def patcher(program: Program, launch: Launch, names: Collection[str]) -> Patcher:
    """Return the function that overwrites some arguments in a launch's struct of numbers.

    The arguments that `names` lists must hold no arrays.
    """
    entry, dtypes, fields = launch.entry, program.source.declarations.dtypes, []
    at = len(launch.constants) + 8 * len(entry.arrays)
    for number in entry.numbers:
        if number.name.partition(".")[0] in names:
            fields.append((number.name, at, "<" + _FORMATS[dtypes[number.type].str[1:]]))
        at += dtypes[number.type].itemsize
    return _compiled_patcher(tuple(fields))


def _lookup(path: str) -> str:
    """Return the expression that reads a dotted path from the mapping of arguments, `given`."""
    name, dot, rest = path.partition(".")
    return f"given[{name!r}]{dot}{rest}"


def _binder(entry: EntryPoint, dtypes: Mapping[str, np.dtype[Any]]) -> _Binder:
    """Generate the function that turns a launch's named arguments into the kernel's arguments.

    It is compiled from one expression, since a loop over the arguments outlasts a small kernel.
    """
    pack = _numbers(entry, dtypes).pack
    numbers = [f"{e.name}.offset" for e in entry.arrays] + [e.name for e in entry.numbers]
    buffers = ["scratch"] * bool(entry.scratch) + [f"{e.name}.buffer" for e in entry.arrays]
    indexed = "".join(f"{k}, {_lookup(path)}, " for k, path in enumerate(buffers, 1))
    text = f"lambda given: (pack({', '.join(map(_lookup, numbers))}), ({indexed}))"
    binder: _Binder = eval(text, {"pack": pack})
    return binder

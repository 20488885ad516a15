"""Builds the programs of a device, and keeps them."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pyopencl as cl

from . import parameters as table
from . import process, quirks, tuning_file
from .errors import DeviceError, ProgramRefused
from .hardware import is_cpu, private_memory_copies
from .interrupts import interruptibly
from .parameters import Parameters
from .quirks.direct import DirectKernel
from .templates import SCALAR, Source, render

Options = tuple[tuple[str, object], ...]
_Built = tuple[Mapping[str, cl.Kernel], threading.Lock, dict[str, DirectKernel]]  # of a `Program`


class Program(NamedTuple):
    """A template that is rendered and compiled for one set of parameters and options."""

    source: Source
    parameters: Parameters
    kernels: Mapping[str, cl.Kernel]
    lock: threading.Lock  # a kernel holds its arguments between setting and enqueuing
    launched: dict[str, DirectKernel]  # the kernels whose machine code PoCL has generated


def reason_unusable(queue: cl.CommandQueue) -> str | None:
    """Build and run the simplest kernel. Say why that fails, if it does."""
    context, device, written = queue.context, queue.device, np.zeros(1, np.int32)
    text = render("runtime/probe", SCALAR, quirks.Target()).text
    try:
        kernel = quirks.build(context, device, text, ["probe"], True, any_builtins=False)["probe"]
        flags = cl.mem_flags.READ_WRITE | cl.mem_flags.COPY_HOST_PTR
        buffer = cl.Buffer(context, flags, hostbuf=written)
        quirks.set_buffers(kernel, (0, buffer))
        with process.guarded():
            cl.enqueue_nd_range_kernel(queue, kernel, (1,), (1,)).wait()
        cl.enqueue_copy(queue, written, buffer)
    except quirks.BuildError as error:
        return f"its driver cannot compile any kernel ({' '.join(str(error).split())})"
    except cl.Error as error:
        return f"its driver cannot run any kernel ({str(error).strip()})"
    return None if written[0] == 1 else "its driver runs the simplest kernel wrongly"


class Builder:
    """Renders, compiles and caches the programs of one device in one context."""

    def __init__(self, context: cl.Context, device: cl.Device) -> None:
        if reason := quirks.reason_unsupported(device):
            raise DeviceError(f"{device.name} cannot run kernels: {reason}")
        self.context = context
        self.device = device
        self.target = quirks.target_of(device)
        self.programs: dict[tuple[str, Parameters, Options], Program] = {}
        # Chooses a template's parameters in place of the tuning file. They are never shrunk to fit.
        self.override: Callable[[str], Parameters | None] | None = None
        # The compiled kernels by source text, which many options and parameters have in common.
        self._built: dict[str, _Built] = {}
        self._lock = threading.Lock()

    def parameters(self, template: str, real: str, n: int) -> Parameters:
        """Return the overriding, tuned or default parameters for rows of n elements."""
        family, size = table.FAMILY_OF.get(template), table.size_class(n)
        layout = table.forced_layout()
        if self.override:
            chosen = self.override(template)
        else:
            chosen = tuning_file.tuned(self.device).get(
                (family or "", table.PRECISIONS[real], size)
            )
        if chosen and layout in (None, chosen.layout):
            return chosen
        return table.default(self.device, family, size, layout)

    def program(self, template: str, parameters: Parameters, options: Options) -> Program:
        """Return a template's program, built at first use. Its work-groups shrink if they must."""
        request = template, parameters, options
        return self.programs.get(request) or interruptibly(lambda: self._built_once(request))

    def _built_once(self, request: tuple[str, Parameters, Options]) -> Program:
        with self._lock:
            if request not in self.programs:
                self.programs[request] = self._build(*request)
            return self.programs[request]

    def forget(self, unwanted: Callable[[Options], bool]) -> None:
        """Drop the cached programs whose options satisfy `unwanted`."""
        with self._lock:
            self.programs = {k: x for k, x in self.programs.items() if not unwanted(k[2])}
            texts = {each.source.text for each in self.programs.values()}
            self._built = {text: x for text, x in self._built.items() if text in texts}

    def _build(self, template: str, wanted: Parameters, options: Options) -> Program:
        """Compile a template with ever smaller work-groups, until the program fits the device."""
        exact = self.override and self.override(template) == wanted
        failure: quirks.BuildError | None = None
        # Only a built kernel knows its own limits. Some compilers refuse to exceed them.
        for parameters in [wanted] if exact else _shrinking(wanted, self.device):
            try:
                program = self._compile(template, parameters, options)
            except quirks.BuildError as error:
                failure = error
                if error.is_of_any_group_size:
                    break
                continue
            self._require_private_memory(template, program)
            if self._fits(program):
                return program
        raise self._explained(template, failure)

    def _explained(self, template: str, failure: quirks.BuildError | None) -> DeviceError:
        """Return the error for a failed build, blaming the device, its driver or the program."""
        name = self.device.name.strip()
        if failure is None:
            return DeviceError(
                f"{name} cannot run {template}: its work-groups or its local memory are too small."
            )
        reason = quirks.reason_unsupported(self.device)
        if reason := reason or reason_unusable(cl.CommandQueue(self.context, self.device)):
            return DeviceError(f"{name} cannot run kernels: {reason}")
        error = ProgramRefused(
            f"{name} compiles other programs, but not {template}. Choose another device from "
            f"`clresample devices`, and please report this log:\n{failure}"
        )
        error.log = str(failure)
        return error

    def _compile(self, template: str, parameters: Parameters, options: Options) -> Program:
        """Render a template, and compile it unless the same text is compiled already."""
        target = self.target
        source = render(template, parameters, target, **dict(options))
        barriers = parameters.layout == "gpu" and any(e.local for e in source.entry_points.values())
        if barriers and (target := quirks.with_barriers(target, self.device)) != self.target:
            source = render(template, parameters, target, **dict(options))
        if source.text not in self._built:
            names, declared = list(source.entry_points), source.declarations
            settings = target.optimised, declared.most_registers, declared.any_builtins
            kernels = quirks.build(self.context, self.device, source.text, names, *settings)
            self._built[source.text] = kernels, threading.Lock(), {}
        return Program(source, parameters, *self._built[source.text])

    def _require_private_memory(self, template: str, program: Program) -> None:
        """Raise `DeviceError` if private memory would take over half of a GPU's memory.

        Smaller work-groups would not help, since as many work-items would be resident.
        """
        info, device = cl.kernel_work_group_info, self.device
        if is_cpu(device):
            return
        for kernel in program.kernels.values():
            size = kernel.get_work_group_info(info.PRIVATE_MEM_SIZE, device)
            reserved = size * private_memory_copies(device)
            if reserved > device.global_mem_size // 2:
                raise DeviceError(
                    f"{device.name} cannot run {template}: a thread takes {size:,} bytes of "
                    "private memory, which the driver reserves for all that can be resident. That "
                    f"is {reserved:,} bytes, over half of the device's {device.global_mem_size:,}. "
                    "Give the model fewer states or smaller arrays, or use a CPU device."
                )

    def _fits(self, program: Program) -> bool:
        """Whether the device allows each kernel its work-group size and its local memory."""
        info, device = cl.kernel_work_group_info, self.device
        group_size, cap = program.parameters.group_size, program.source.declarations.most_registers
        return all(
            quirks.largest_group(kernel, device, cap) >= group_size
            and kernel.get_work_group_info(info.LOCAL_MEM_SIZE, device) <= device.local_mem_size
            for kernel in program.kernels.values()
        )


def _shrinking(parameters: Parameters, device: cl.Device) -> list[Parameters]:
    """List the launch parameters with ever smaller work-groups, from the device's limit down."""
    first = min(parameters.group_size, 1 << device.max_work_group_size.bit_length() - 1)
    sizes = [first] + [size for size in (256, 128, 64, 32, 16, 4) if size < first]
    return [parameters._replace(group_size=size) for size in sizes]


@functools.lru_cache(maxsize=16)
def builder_for(context: cl.Context, device: cl.Device) -> Builder:
    return Builder(context, device)

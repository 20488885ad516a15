"""Builds programs for a device, and keeps them."""

from __future__ import annotations

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import pyopencl as cl

from . import parameters as table
from . import tuning_file
from .devices import INSTALL_HINT, DeviceError, has_fp64, is_cpu, is_pocl, obstacle
from .parameters import Parameters
from .templates import render, signatures

# PoCL warns of the calling convention for wide vectors, in functions that are all inlined.
_BUILD_OPTIONS = ["-cl-std=CL1.2", "-w"]
_filters_lock = threading.Lock()


def _optimises(device: cl.Device, layout: str, source: str) -> bool:
    """Whether the device's optimiser is safe. It is off only where kernels run to be checked.

    Oclgrind cannot interpret some intrinsics that its own optimiser writes. PoCL takes up to 15 s
    over a kernel with barriers under uniform conditions, and the result can crash.
    """
    has_barriers = layout == "gpu" and "SYNC();" in source
    on_pocl = is_pocl(device) and is_cpu(device)
    return device.platform.name != "Oclgrind" and not (on_pocl and has_barriers)


def try_compiler(context: cl.Context) -> None:
    """Raise pyopencl's error unless the context's device can build a kernel."""
    source = render("runtime/probe", Parameters("cpu", 1, 1, 1, 1, 1))
    _compiled(context, context.devices[0], source, _BUILD_OPTIONS)


def _compiled(context: cl.Context, device: cl.Device, source: str, options: list[str]) -> Any:
    # Some compilers report every success, and pyopencl warns of any report. The lock keeps two
    # threads from restoring each other's filters.
    with _filters_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", cl.CompilerWarning)
        return cl.Program(context, source).build(options, devices=[device])


class Program:
    """The kernels of one rendered template."""

    def __init__(self, context: cl.Context, device: cl.Device, source: str, launch: Parameters):
        self.source = source
        self.parameters = launch
        self.most_teams = launch.teams_per_unit * device.max_compute_units
        self.lock = threading.Lock()  # a kernel holds its arguments between setting and enqueuing
        options = _BUILD_OPTIONS + ["-cl-opt-disable"] * (
            not _optimises(device, launch.layout, source)
        )
        built = _compiled(context, device, source, options)
        self._signatures = signatures(source)
        self._kernels = {name: cl.Kernel(built, name) for name in self._signatures}
        *stages, last = self._signatures
        self.fused_stages = tuple(stages) if last == "whole_rows" else None
        self._typed: dict[str, cl.Kernel] = {}

    def kernel(self, name: str) -> cl.Kernel:
        """The kernel, ready to take Python numbers. Call it with the lock held."""
        if name not in self._typed:
            self._kernels[name].set_scalar_arg_dtypes(self._signatures[name])
            self._typed[name] = self._kernels[name]
        return self._typed[name]

    def fits(self, device: cl.Device) -> bool:
        info = cl.kernel_work_group_info
        return all(
            kernel.get_work_group_info(info.WORK_GROUP_SIZE, device) >= self.parameters.group_size
            and kernel.get_work_group_info(info.LOCAL_MEM_SIZE, device) <= device.local_mem_size
            for kernel in self._kernels.values()
        )

    def tiles(self, n: int) -> int:
        return -(-n // self.parameters.tile)

    def parts(self, rows: int, work: int) -> int:
        """How many teams share a row that has this many elements to read and write."""
        return max(1, min(work // self.parameters.grain, -(-self.most_teams // rows)))


class Builder:
    """The programs of one device in one context."""

    def __init__(self, context: cl.Context, device: cl.Device) -> None:
        reason = obstacle(device)
        if reason:
            raise DeviceError(f"{device.name} cannot run kernels: {reason}")
        self.context = context
        self.device = device
        self.fp64 = has_fp64(device)
        self._lock = threading.Lock()
        self._imposed: Callable[[str], Parameters | None] | None = None
        self._by_request: dict[tuple[Any, ...], Program] = {}
        self._by_parameters: dict[tuple[Any, ...], Program] = {}

    def impose(self, choose: Callable[[str], Parameters | None] | None) -> None:
        """Have a function choose each template's parameters, which are then used or refused."""
        self._imposed = choose
        self._by_request = {}

    def _look_up(self, template: str, real: str, size: str, layout: str | None) -> Parameters:
        family = table.FAMILY_OF.get(template)
        if self._imposed:
            found = self._imposed(template)
        else:
            found = tuning_file.tuned(self.device).get((family or "", table.PRECISIONS[real], size))
        if found and layout in (None, found.layout):
            return found
        return table.default(self.device, family, size, layout)

    def layout(self, template: str, n: int) -> str:
        """The layout that the template would get in float32."""
        return self._look_up(template, "float", table.size_class(n), table.forced_layout()).layout

    def program(self, template: str, n: int, **options: Any) -> Program:
        """The template, specialised by the options and for rows of n elements."""
        size, layout = table.size_class(n), table.forced_layout()
        request = (template, size, layout, tuning_file.revision, *options.items())
        program = self._by_request.get(request)
        if program is None:
            launch = self._look_up(template, options.get("real", "float"), size, layout)
            key = (template, launch, *sorted(options.items()))
            with self._lock:
                if key not in self._by_parameters:
                    self._by_parameters[key] = self._build(template, launch, options)
                program = self._by_request[request] = self._by_parameters[key]
        return program

    def _build(self, template: str, launch: Parameters, options: dict[str, Any]) -> Program:
        device = self.device
        if options.get("uses_fp64") and not self.fp64:
            raise DeviceError(
                f"{device.name} has no float64 arithmetic (cl_khr_fp64). Use float32, or a device "
                f"that has it. {INSTALL_HINT}"
            )
        options = {"clang_vectors": is_pocl(device) and is_cpu(device), **options}
        if not device.single_fp_config & cl.device_fp_config.FMA and not is_pocl(device):
            options["fused"] = False  # fma() would be emulated, at a hundred times the cost
        failure = "its work-groups or its local memory are too small"
        # Only a built kernel knows its own limits. Some compilers refuse to exceed them.
        exact = self._imposed and self._imposed(template) == launch
        for smaller in [launch] if exact else _shrinking(launch, device.max_work_group_size):
            source = render(template, smaller, **options)
            if not _optimises(device, launch.layout, source):
                source = render(template, smaller, optimised=False, **options)
            try:
                program = Program(self.context, device, source, smaller)
            except cl.Error as error:
                failure = str(error)
                continue
            if program.fits(device):
                return program
        raise DeviceError(f"{device.name} cannot build {template}: {failure}\n{INSTALL_HINT}")


def _shrinking(launch: Parameters, largest_group: int) -> list[Parameters]:
    """The parameters, and then ever smaller work-groups."""
    first = min(launch.group_size, 1 << largest_group.bit_length() - 1)
    sizes = [first] + [size for size in (128, 64, 32, 16, 4) if size < first]
    return [launch._replace(group_size=size) for size in sizes]


@functools.lru_cache(maxsize=16)
def builder_for(context: cl.Context, device: cl.Device) -> Builder:
    return Builder(context, device)

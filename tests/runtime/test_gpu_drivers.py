"""What the drivers of GPUs do and PoCL does not, shown with mocks."""

import re
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pyopencl as cl
import pyopencl.array
import pyopencl.tools
import pytest
from numpy.testing import assert_array_equal

import clresample as clr
from clresample._runtime import programs, quirks
from clresample._runtime.call import Call
from clresample._runtime.hardware import INTEL, NVIDIA
from clresample._runtime.parameters import Parameters
from clresample._runtime.pool import Pool
from clresample._runtime.programs import Builder
from clresample._runtime.queues import Runtime
from clresample.smc._filtering import series

WIDE = Parameters("gpu", 256, 5, 1, 8, 2560)


def test_a_kernel_that_cannot_be_created_gets_a_smaller_group(queue, monkeypatch):
    create = cl.Kernel

    def fussy(program, name):
        too_wide = "GROUP_SIZE 256" in program.get_info(cl.program_info.SOURCE)
        return create(program, "absent" if too_wide else name)

    monkeypatch.setattr(cl, "Kernel", fussy)
    program = Builder(queue.context, queue.device).program("runtime/fill", WIDE, ())
    assert program.parameters.group_size == 128


@pytest.mark.parametrize(
    ("kind", "capability", "private", "fits"),
    [
        ("GPU", (7, 0), 49_152, False),
        ("GPU", (7, 0), 1024, True),
        ("GPU", (7, 5), 49_152, True),  # half as many are resident
        ("CPU", (7, 0), 49_152, True),
        ("GPU", None, 32 * 49_152, True),  # Intel's is for the 32 work-items of a thread
    ],
)
def test_private_memory(queue, monkeypatch, kind, capability, private, fits):
    info = cl.kernel_work_group_info
    limits = {info.WORK_GROUP_SIZE: 1024, info.LOCAL_MEM_SIZE: 0, info.PRIVATE_MEM_SIZE: private}
    kernel = SimpleNamespace(get_work_group_info=lambda what, _: limits[what])
    monkeypatch.setattr(quirks, "build", mock.Mock(return_value={"fill": kernel}))
    builder = Builder(queue.context, queue.device)
    builder.device = SimpleNamespace(
        name="A card",
        type=getattr(cl.device_type, kind),
        vendor_id=NVIDIA if capability else INTEL,
        extensions="cl_nv_device_attribute_query" if capability else "",
        compute_capability_major_nv=capability and capability[0],
        compute_capability_minor_nv=capability and capability[1],
        registers_per_block_nv=2**16,
        max_compute_units=80,
        max_work_group_size=1024,
        local_mem_size=48 * 1024,
        global_mem_size=2**33,
    )
    if fits:
        builder.program("runtime/fill", WIDE, ())
    else:
        with pytest.raises(clr.DeviceError, match=r"49,152 bytes.*8,053,063,680.*fewer states"):
            builder.program("runtime/fill", WIDE, ())
    assert quirks.build.call_count == 1


@pytest.mark.parametrize(("dtype", "value"), [("i4", -2), ("u4", 0), ("u8", 2**63 + 5)])
def test_a_fill_needs_no_fill_command(layout, modest_queue, monkeypatch, dtype, value):
    monkeypatch.setattr(cl, "enqueue_fill_buffer", None)
    for count in 0, 1, 100_001:
        expected = np.arange(count + 2, dtype=dtype)
        with Call(queue=modest_queue) as call:
            view = call.upload(expected)
            call.fill(view.skip(1), count, value)
            found = call.fetch(view, count + 2)
        expected[1:-1] = value
        assert_array_equal(found, expected)


def test_the_gpu_layout_fills_as_a_gpu_does(monkeypatch):
    monkeypatch.setenv("CLRESAMPLE_LAYOUT", "gpu")
    monkeypatch.setattr(cl, "enqueue_fill_buffer", None)
    assert clr.to_offspring(np.zeros(0, np.int32), 3).tolist() == [0, 0, 0]


@pytest.mark.parametrize("one_group", [True, False])
def test_a_warm_filter_creates_no_buffers(queue, modest_queue, monkeypatch, one_group):
    monkeypatch.setattr(series, "_MOST_PARTICLES", 1000 * one_group)
    move = "x[0] += dt * normal();"
    model = clr.smc.Model(move, move, "return log_normal(y[0], x[0], 1);", inputs={"dt": ()})
    y = np.linspace(0, 2, 40)

    def use(pf):
        steps = [pf.step(each, inputs={"dt": 1 + each}) for each in y[:3]]
        return steps[-1].quantiles, pf.run(y, inputs={"dt": 1 + y}).quantiles

    plain, pooled = (
        clr.smc.ParticleFilter(model, 100, quantiles=[0.1, 0.9], rng=1, queue=each)
        for each in (queue, modest_queue)
    )
    for _ in range(3):
        for found, expected in zip(use(pooled), use(plain), strict=True):
            assert_array_equal(found, expected)
    monkeypatch.setattr(Runtime, "new_buffer", None)
    pooled.run(y, inputs={"dt": 1 + y})
    for each in y[:3]:
        pooled.step(each, inputs={"dt": 1})
    monkeypatch.setattr(Pool, "_new_block", None)
    for each in y:
        pooled.step(each, inputs={"dt": 1})


@pytest.fixture
def nvidia(monkeypatch, queue):
    """The failures of a compiler that ignores #line, and has 64 KiB for constants."""
    kernels, failures = quirks._kernels, []

    def build(program, device, options, names):
        source = program.get_info(cl.program_info.SOURCE)
        tables = re.findall(r"^constant float \w+\[\] = (.*)", source, re.M)
        if 4 * sum(each.count(",") + 1 for each in tables) > 2**16:
            failures.append("ptxas error   : File uses too much global constant data (0x10000 max)")
        elif ". z" in source:
            line = source[: source.index(". z")].count("\n") + 1
            failures.append(f"<kernel>:{line}:61: error: vector component access exceeds type")
        else:
            return kernels(program, device, options, names)
        raise quirks.BuildError(failures[-1])

    monkeypatch.setenv("CLRESAMPLE_LAYOUT", "gpu")
    monkeypatch.setattr(quirks, "_kernels", build)
    monkeypatch.setattr(quirks, "is_pocl_cpu", lambda _: False)
    return failures


def test_a_log_that_ignores_line_directives_still_names_the_snippet(nvidia):
    model = clr.smc.Model("", "float2 v = 0;\n\nx[0] = v.z;\nx[0] += 1;", "return 0;")
    with pytest.raises(ValueError, match=r"Line 3 of the transition.*component.*\n +x\[0\] = v.z;"):
        clr.smc.ParticleFilter(model, 10)
    assert len(nvidia) == 1


def test_too_many_constants_in_a_program(nvidia):
    a, b = np.arange(2 * 91**2).reshape(2, 91, 91)
    model = clr.smc.Model(lambda x: x, lambda x: a @ x, lambda x: np.sum(b @ x), n_states=91)
    with pytest.raises(clr.DeviceError, match=r"constant arrays.*`parameters`") as caught:
        clr.smc.ParticleFilter(model, 10)
    assert "driver" not in str(caught.value)
    assert len(nvidia) == 1


def test_a_refused_program_is_told_from_a_broken_driver(queue, monkeypatch):
    render = programs.render

    def spoil(*templates):
        def spoilt(template, *given, **named):
            source = render(template, *given, **named)
            return source._replace(text=source.text + "no" * (template in templates))

        monkeypatch.setattr(programs, "render", spoilt)
        with pytest.raises(clr.DeviceError) as caught:
            Builder(queue.context, queue.device).program("runtime/fill", WIDE, ())
        return str(caught.value)

    assert "compiles other programs, but not runtime/fill" in spoil("runtime/fill")
    assert "cannot compile any kernel" in spoil("runtime/fill", "runtime/probe")


@pytest.mark.parametrize("pooled", [False, True])
def test_arrays_in_shared_virtual_memory(queue, pooled):
    if not cl.characterize.has_coarse_grain_buffer_svm(queue.device):
        pytest.skip("the device has no shared virtual memory")
    allocator = cl.tools.SVMAllocator(queue.context, queue=queue)
    allocator = cl.tools.SVMPool(allocator) if pooled else allocator

    def shared(array):
        return cl.array.to_device(queue, array, allocator=allocator)

    w = np.arange(9, dtype="f4")
    ancestors, both = shared(np.zeros(9, "i4")), shared(w)
    clr.resample(shared(w), rng=1, out=ancestors)
    assert_array_equal(ancestors.get(), clr.resample(w, rng=1))
    clr.gather(both, np.arange(9)[::-1], out=both)
    assert_array_equal(both.get(), w[::-1])
    # NVIDIA's driver would refuse a buffer in the kernels that had those arrays.
    assert_array_equal(clr.gather(cl.array.to_device(queue, w)[::-1], np.arange(9)).get(), w[::-1])

"""What the drivers of GPUs do and PoCL does not, shown with mocks."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pyopencl as cl
import pytest
from numpy.testing import assert_array_equal

import clresample as clr
from clresample._runtime import quirks
from clresample._runtime.call import Call
from clresample._runtime.hardware import NVIDIA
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
        vendor_id=NVIDIA,
        extensions="cl_nv_device_attribute_query",
        compute_capability_major_nv=capability[0],
        compute_capability_minor_nv=capability[1],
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

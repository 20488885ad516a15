import gc
import os
import threading
from unittest import mock

import hypothesis
import pyopencl as cl
import pytest

import clresample as clr
from clresample._runtime import header, quirks
from clresample.smc._filtering import series

# pyopencl's own cache only wraps the driver's, and warns when processes share it.
os.environ.setdefault("PYOPENCL_NO_CACHE", "1")
# A tuning file of the person who runs the tests must neither be read nor written.
os.environ["CLRESAMPLE_TUNING"] = os.path.join(os.path.dirname(__file__), "data", "absent.json")
os.environ.pop("CLRESAMPLE_LAYOUT", None)
# For the workers and fresh interpreters. Idle BLAS threads spin, and the workers fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The gpu layout doubles the programs to compile, so beyond the core it counts as slow."""
    for item in items:
        layout = item.callspec.params.get("layout") if hasattr(item, "callspec") else None
        if layout == "gpu" and not any(
            map(item.get_closest_marker, ["core", "mpi", "portability"])
        ):
            item.add_marker("slow")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would go through all the imports and tests


@pytest.fixture(autouse=True, scope="session")
def the_short_header_suffices():
    """A build that lacks a declaration starts again with the whole header, and is only slower."""
    plain, failures = quirks._kernels, {}

    def watched(program, device, options, names):
        before = failures.pop(threading.get_ident(), None)
        try:
            kernels = plain(program, device, options, names)
        except quirks.BuildError as error:
            failures[threading.get_ident()] = str(error) if header.SKIP in options else None
            raise
        assert before is None, before
        return kernels

    with mock.patch.object(quirks, "_kernels", watched):
        yield


@pytest.fixture(params=["cpu", "gpu"])
def layout(request, monkeypatch):
    monkeypatch.setenv("CLRESAMPLE_LAYOUT", request.param)
    return request.param


@pytest.fixture
def step_by_step(monkeypatch):
    """Filters launch each step apart. A model's code is the same, and takes a third of the time to
    compile, since the resampler is in a program that all models share."""
    monkeypatch.setattr(series, "use_fused_kernel", lambda *_: False)


@pytest.fixture
def queue():
    return clr.default_queue()


@pytest.fixture(scope="session")
def other_queue():
    """A queue in another context."""
    context = cl.Context([clr.default_queue().device])
    yield cl.CommandQueue(context)


@pytest.fixture(scope="session")
def third_queue():
    context = cl.Context([clr.default_queue().device])  # which Intel's queue does not keep alive
    yield cl.CommandQueue(context)


@pytest.fixture
def modest_queue(third_queue):
    """A queue whose device the library takes to lack fp64 and to have memory of its own."""
    from clresample._runtime.queues import runtime_for

    runtime = runtime_for(third_queue)  # which is made anew after many other queues
    runtime.builder.target = runtime.builder.target._replace(fp64=False)
    runtime.shares_memory = runtime.trusts_fill = runtime.cheap_buffers = False
    return third_queue

"""The process around the library: forks, signals, CPU masks, warning filters, caches and exit."""

import collections
import gc
import itertools
import os
import shutil
import signal
import subprocess
import sys
import threading
import warnings

import pyopencl as cl
import pytest
from support import run_python

import clresample as clr
from clresample._checks.ranks import on_ranks
from clresample._runtime import quirks
from clresample._runtime.hardware import is_pocl_cpu
from clresample._runtime.queues import runtime_for
from clresample.smc._compiler import cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these look into /proc")


def printed(code, **environment):
    done = run_python("-c", code, timeout=120, **environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.fixture
def cores(queue):
    units = queue.device.max_compute_units
    if not is_pocl_cpu(queue.device) or not 1 < units == len(os.sched_getaffinity(0)):
        pytest.skip("needs PoCL, with all of several cores")
    return units


LIST = "import pyopencl as cl; devices = [d for p in cl.get_platforms() for d in p.get_devices()]"
QUEUE = "cl.CommandQueue(cl.Context(devices[:1]))"
FORK = """
import os, signal
if os.fork() == 0:
    signal.alarm(60)
    import clresample as clr
    try:
        print(clr.resample([0.0, 1.0]), flush=True)
    except clr.DeviceError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()"""


@pytest.mark.parametrize(
    "parent",
    [
        LIST,
        f"import clresample; {LIST}",
        f"import clresample as c; {LIST}\nc.set_default_queue({QUEUE})",
        "import clresample; clresample.resample([1.0])",
    ],
    ids=["lists devices", "imports, and lists devices", "sets a queue", "resamples"],
)
def test_a_forked_child_names_spawn(parent):
    assert "get_context('spawn')" in printed(parent + FORK)


def test_a_child_of_a_parent_that_left_opencl_alone_works():
    assert printed("import clresample" + FORK) == "[1 1]"


@pytest.mark.parametrize("cold", [True, False])
def test_signal_handlers_stay(cold, tmp_path):
    code = """
import os, signal, threading, time, clresample as clr
numbers, seen = [signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM, signal.SIGHUP], []
for number in numbers:
    signal.signal(number, lambda number, _: seen.append(number))
caught = lambda: int(open("/proc/self/status").read().split("SigCgt:")[1].split()[0], 16)
first = threading.Thread(target=clr.resample, args=([1.0],))
before = caught()
first.start(); first.join()
clr.cumsum([1, 2])
for number in numbers:
    os.kill(os.getpid(), number)
    time.sleep(0.01)
print(seen == numbers, (caught() ^ before) & 0x7fffffff & ~(1 << signal.SIGFPE - 1))"""
    assert printed(code, **{"POCL_CACHE_DIR": str(tmp_path)} if cold else {}) == "True 0"


def test_only_the_drivers_threads_are_pinned(cores):
    """The program starts threads of its own while the driver starts."""
    code = """
import os, threading, numpy, pyopencl, clresample
stop, platforms = threading.Event(), pyopencl.get_platforms
own = [threading.Thread(target=stop.wait) for _ in os.sched_getaffinity(0)]
wanted, started = threading.Event(), threading.Event()
def start_own():
    wanted.wait(); [thread.start() for thread in own]; started.set()
def listing():
    wanted.set(); started.wait(); return platforms()
threading.Thread(target=start_own).start()
pyopencl.get_platforms, name = listing, open("/proc/self/comm").read()
clresample.resample(numpy.ones(2**20, "f4"))
sizes = {int(k): len(os.sched_getaffinity(int(k))) for k in os.listdir("/proc/self/task")}
stop.set()
print(min(sizes[t.native_id] for t in own), min(sizes.values()), end=" ")
print(name == open("/proc/self/comm").read())"""
    assert printed(code) == f"{cores} 1 True"


@pytest.mark.parametrize("first", [5, 2**20])
def test_a_narrowed_process_stays_narrow(cores, first):
    code = f"""
import contextlib, os, numpy, clresample
def for_each_thread(action):
    for task in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):  # a compiler's thread has just ended
            yield action(int(task))
clresample.resample(numpy.ones({first}, "f4"))
core = {{min(os.sched_getaffinity(0))}}
list(for_each_thread(lambda task: os.sched_setaffinity(task, core)))
for n in 2**20, *[5] * 20, 2**20:
    clresample.resample(numpy.ones(n, "f4"))
    masks = list(for_each_thread(os.sched_getaffinity))
    assert len(masks) > 1 and all(mask == core for mask in masks)
print("narrow")"""
    assert printed(code) == "narrow"


def test_a_warnings_filter_that_is_set_during_a_build_stays(queue, monkeypatch):
    kernel = cl.Kernel

    def meanwhile(*arguments):
        other = threading.Thread(target=warnings.filterwarnings, args=("ignore", "set meanwhile"))
        other.start()
        other.join()
        return kernel(*arguments)

    monkeypatch.setattr(cl, "Kernel", meanwhile)
    quirks.build(queue.context, queue.device, "#warning loud\nkernel void f() {}", ["f"], True)
    assert warnings.filters[0][1].pattern == "set meanwhile"


def test_a_home_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "tmp").mkdir()
    code = """
import os
for name in "XDG_CACHE_HOME", "POCL_CACHE_DIR", "PYOPENCL_NO_CACHE":
    os.environ.pop(name, None)
import clresample as clr
print(clr.resample([0.0, 1.0]), clr.random.default_rng(1).integers(1).get(), end=" ")
print("XDG_CACHE_HOME" in os.environ)"""
    found = printed(code, HOME=str(tmp_path / "file" / "home"), TMPDIR=str(tmp_path / "tmp"))
    assert found == "[1 1] 0 False"
    assert not list((tmp_path / "tmp").iterdir())


class Store(dict):
    store_if_not_present = dict.setdefault


def test_builds_never_open_the_cache_of_pyopencl(queue, monkeypatch):
    """It is what stalls on a stale lock, on drivers that have no cache of their own."""
    monkeypatch.setattr("pyopencl._PYOPENCL_NO_CACHE", False)
    # PyOpenCL has not made this other cache, of Python code, if caching was off at its import.
    monkeypatch.setattr("pyopencl.invoker.invoker_cache", Store(), raising=False)
    monkeypatch.setattr("pyopencl.characterize.has_src_build_cache", lambda _: False)
    monkeypatch.setattr("pyopencl.cache.create_built_program_from_source_cached", None)
    context = cl.Context([queue.device])
    assert clr.resample([0.0, 1.0], queue=cl.CommandQueue(context)).tolist() == [1, 1]


def test_an_exit_waits_for_the_kernel_that_is_still_compiling(tmp_path):
    code = """
import atexit
atexit.register(lambda: print(x.events[0].command_execution_status))
import clresample as clr
x = clr.random.default_rng(1).gamma(2.0, size=10**7)"""
    assert printed(code, POCL_CACHE_DIR=str(tmp_path)) == str(cl.command_execution_status.COMPLETE)


def test_a_rank_that_exits_ends_the_others():
    def run(comm):
        def progress(*_):
            if comm.rank == 1:
                raise SystemExit(3)

        particles = clr.distributed.ParticleFilter(clr.smc.StochasticVolatility(), 30, comm, rng=1)
        try:
            return particles.run([0.5] * 40, progress=progress)
        except BaseException as error:
            return repr(error)

    assert on_ranks(2, run) == [
        "RuntimeError('On rank 1: The rank is leaving, by SystemExit(3)')",
        "SystemExit(3)",
    ]


LORENZ = """
import numpy as np, clresample as clr
n, dtype = {n}, "{dtype}"
slope = lambda x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8
parts = lambda rng: rng.normal(size=n), lambda x: x + 0.01 * slope(x), lambda x: 0
model = clr.smc.Model(*parts, n_states=n, substeps=2)
found = clr.smc.ParticleFilter(model, 70, rng=1, dtype=dtype, genealogy=True).run([0, 0]).history
for x, moved in zip(*found):
    for _ in range(2):
        x = x + 0.01 * slope(x)
    assert np.allclose(moved, x, atol=1e-5)
"""
SMALL_STACK = "sh", "-c", 'ulimit -s 512 && exec "$@"', "sh"


@pytest.mark.parametrize(
    ("n", "dtype"), [(4096, "float64"), pytest.param(600, "float32", marks=pytest.mark.slow)]
)
def test_a_large_model_on_the_stack_that_macos_gives_a_thread(n, dtype):
    done = run_python("-c", LORENZ.format(n=n, dtype=dtype), prefix=SMALL_STACK)
    assert done.returncode == 0, done.stderr


def test_a_particle_that_exceeds_the_stack_is_refused(queue):
    if not is_pocl_cpu(queue.device):
        pytest.skip("other drivers choose their own stacks")
    code = """import clresample as clr
step = "real a[200000]; for (int k = 0; k < 200000; k++) a[k] = uniform(); x[0] = a[t];"
clr.smc.ParticleFilter(clr.smc.Model(step, "", "return 0;"), 9).run([0])"""
    done = run_python("-c", code, prefix=SMALL_STACK)
    assert done.returncode == 1
    assert "bytes of stack" in done.stderr
    assert "have 524,288" in done.stderr


def test_a_pools_worker_that_is_sent_a_filter_answers():
    code = """
import multiprocessing, operator, clresample as clr
pf = clr.smc.ParticleFilter(clr.smc.StochasticVolatility(), 9)
jobs = [(pf, "run", [0.5]), (clr.Categorical([1, 2]), "sample", 3)]
jobs += [(clr.random.default_rng(1), "random", 3)]
with multiprocessing.get_context("fork").Pool(1) as pool:
    for sent, method, argument in jobs:
        try:
            pool.apply_async(operator.methodcaller(method, argument), [sent]).get(60)
        except clr.DeviceError as error:
            print("spawn" in str(error))"""
    assert printed(code).split() == ["True"] * 3


def test_ctrl_c_spares_the_linker(queue, tmp_path):
    """A hook makes `ld` signal its process group as it starts, as a terminal would."""
    if not is_pocl_cpu(queue.device):
        pytest.skip("only PoCL runs the linker")
    code = """
import os, pathlib, signal, clresample as clr
os.setsid()
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
clr.default_queue()
pathlib.Path(os.environ["ARMED"]).touch()
try:
    clr.cumsum([1, 2])
except KeyboardInterrupt:
    print("interrupted")
print(clr.cumsum([1, 2]))"""
    source = """#include <signal.h>
#include <stdlib.h>
#include <unistd.h>
__attribute__((constructor)) static void start(void) {
    extern char *program_invocation_short_name;
    const char *name = program_invocation_short_name;
    while (name[0] && name[1] && name[2]) name++;
    if (name[0] == 'l' && name[1] == 'd' && unlink(getenv("ARMED")) == 0) kill(0, SIGINT);
}"""
    if not shutil.which("gcc"):
        pytest.skip("needs gcc, for the library that makes `ld` send the signal")
    hook = tmp_path / "hook.so"
    subprocess.run(
        ["gcc", "-shared", "-fPIC", "-xc", "-", "-o", hook], input=source, text=True, check=True
    )
    settings = {"LD_PRELOAD": hook, "ARMED": tmp_path / "armed", "POCL_CACHE_DIR": tmp_path}
    assert printed(code, **{k: str(x) for k, x in settings.items()}) == "interrupted\n[1 3]"


def test_ctrl_c_does_not_wait_for_a_build(queue, monkeypatch, request):
    """The build cannot end until the interrupt has been answered."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    answered, build = threading.Event(), quirks.build

    def slow(*given):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert answered.wait(60)
        monkeypatch.setattr(quirks, "build", build)
        return build(*given)

    context = cl.Context([queue.device])
    fresh = cl.CommandQueue(context)
    monkeypatch.setattr(quirks, "build", slow)
    with pytest.raises(KeyboardInterrupt):
        clr.resample([0.0, 1.0], queue=fresh)
    answered.set()
    assert clr.resample([0.0, 1.0], queue=fresh).tolist() == [1, 1]


def test_the_programs_of_dropped_models_are_freed(queue, monkeypatch):
    monkeypatch.setattr(cache, "_latest", collections.deque(maxlen=0))
    builder, text = runtime_for(queue).builder, "x[0] = 0.8125;"
    model = clr.smc.Model(text, "", "return 0;")

    def has_program():
        gc.collect()
        clr.smc.Model("", "", f"return {next(numbers)};")  # the next compilation frees it
        return any("0x1.a000000000000p-1" in each for each in builder._built)

    numbers = itertools.count()
    model.simulate(1)
    assert has_program()
    del model
    assert not has_program()

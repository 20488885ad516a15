"""Times a job on the host's clock, and each of its kernels by the device's events."""

import statistics
import time
from collections import defaultdict
from typing import NamedTuple
from unittest import mock

import pyopencl as cl
from harness import ms

from clresample._checks.report import in_one_line

MOST_ROUNDS, ENOUGH_SECONDS = 15, 0.5  # for one job
MOST_KERNELS = 8  # that a row names


class Timing(NamedTuple):
    seconds: float  # on the host, until the device has finished
    kernels: dict  # each one's launches and seconds, by name

    @property
    def launches(self):
        return sum(launches for launches, _ in self.kernels.values())

    @property
    def device_seconds(self):
        return sum(seconds for _, seconds in self.kernels.values())


def _seconds(queue, job):
    start = time.perf_counter()
    job()
    queue.finish()
    return time.perf_counter() - start


def _kernel_times(queue, job):
    """Run a job once, and return each kernel's launches and seconds. The queue has to profile."""
    events, enqueue = defaultdict(list), cl.enqueue_nd_range_kernel

    def recorded(on, kernel, items, group, **options):
        event = enqueue(on, kernel, items, group, **options)
        if on == queue:
            events[kernel.function_name + (f"/{group[0]}" if group else "")].append(event)
        return event

    with mock.patch.object(cl, "enqueue_nd_range_kernel", recorded):
        _seconds(queue, job)
    return {
        name: (len(each), 1e-9 * sum(x.profile.end - x.profile.start for x in each))
        for name, each in events.items()
    }


def measure(queue, job):
    """Warm a job up, and return its median time, and its kernels' times in one more run."""
    _seconds(queue, job)
    times = [_seconds(queue, job)]
    while len(times) < MOST_ROUNDS and sum(times) < ENOUGH_SECONDS:
        times.append(_seconds(queue, job))
    return Timing(statistics.median(times), _kernel_times(queue, job))


class Table:
    """Prints a row for each job as soon as it is timed. A job that fails gets its error."""

    def __init__(self, queue):
        self.queue, self.failed = queue, False
        print("| Job | ms | Launches | ms in kernels | Each kernel/work-group: launches, ms |")
        print("| --- | --- | --- | --- | --- |", flush=True)

    def add(self, name, set_up):
        """Time the function that `set_up` returns. Return its `Timing`, or None after an error."""
        try:
            timing = measure(self.queue, set_up())
        except Exception as error:  # the other jobs are still of use
            print(f"| {name} | ERROR | | | {in_one_line(error).replace('|', '/')} |", flush=True)
            self.failed = True
            return None
        longest = sorted(timing.kernels.items(), key=lambda each: -each[1][1])[:MOST_KERNELS]
        kernels = "; ".join(f"`{k}` {count}, {ms(seconds)}" for k, (count, seconds) in longest)
        cells = name, ms(timing.seconds), timing.launches, ms(timing.device_seconds), kernels
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
        return timing

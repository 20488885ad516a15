"""Lets Ctrl-C through while a driver compiles, and keeps it from the driver's own processes."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import TypeVar

_Result = TypeVar("_Result")
_WAKING_SECONDS = 0.1  # Windows delivers no signal to a thread that waits for a lock


@contextlib.contextmanager
def hidden_from_new_threads() -> Iterator[None]:
    """Block SIGINT in the threads that start meanwhile, and so in the processes that those start.

    A terminal sends it to the whole process group. PoCL aborts Python if it kills the linker.
    """
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def interruptibly(action: Callable[[], _Result]) -> _Result:
    """Run a long call of the driver in another thread, so that Ctrl-C can end the wait.

    After Ctrl-C the call itself goes on to its end in that thread.
    """
    if threading.current_thread() is not threading.main_thread():
        return action()
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(action())
        except BaseException as error:
            future.set_exception(error)

    with hidden_from_new_threads():
        try:
            # It is no daemon, since a compiler crashes if the process exits under it.
            threading.Thread(target=run, name="clresample-compiler", daemon=False).start()
        except RuntimeError:  # no thread can start, as at the interpreter's exit
            run()
    while not wait([future], _WAKING_SECONDS).done:
        pass
    return future.result()

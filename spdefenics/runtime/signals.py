"""SIGINT, SIGTERM and SIGHUP during a study: noted at once, acted on where it is safe."""

import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from spdefenics.runtime.errors import Interrupted

_received: list[int] = []


def stopping() -> list[signal.Signals]:
    """Return the signals that stop a run. Under `nohup`, a hang-up is not one of them."""
    hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]
    return [signal.SIGINT, signal.SIGTERM, *hang_up]


def honour_nohup() -> None:
    """Take SIGHUP back from UCX, MPI's transport, which answers it with a log on stdout."""
    if signal.SIGHUP not in stopping() and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


def ignore_broken_pipes() -> None:
    """Take SIGPIPE back from PETSc, which aborts where Python would raise `BrokenPipeError`."""
    if signal.getsignal(signal.SIGPIPE) == signal.SIG_IGN:  # as Python last set it
        # Python's own call works on the main thread only.
        ctypes.CDLL(None).signal(signal.SIGPIPE, ctypes.c_void_p(signal.SIG_IGN))


@contextmanager
def caught(*, at_once: bool) -> Iterator[None]:
    """Catch the signals. Unless `at_once`, they wait for `raise_pending`."""

    def handler(number: int, frame: FrameType | None) -> None:
        _received.append(number)
        if at_once:
            raise_pending()

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, handler) for number in stopping()}
    try:
        yield
    except BaseException:
        _received.clear()
        raise
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)
    if _received:  # it came after the last look, so it is for whoever handles signals now
        number, _received[:] = signal.Signals(_received[0]), []
        signal.raise_signal(number)


def pending() -> bool:
    """Say whether a signal has come."""
    return bool(_received)


def raise_pending() -> None:
    """Raise `Interrupted` if a signal has come."""
    if _received:
        number = _received[0]
        _received.clear()
        raise Interrupted(f"Stopped by {signal.Signals(number).name}.", 128 + number)

"""Signals during a study: noted at once, acted on where it is safe, and never forgotten."""

import ctypes
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from spdefenics.runtime.errors import Interrupted

_received: list[int] = []  # kept until the study has ended, since a library may swallow a raise
_at_once: list[bool] = []  # for each `caught` that is open


def stopping() -> list[signal.Signals]:
    """Return the signals that stop a run, less a hang-up under `nohup`.

    Open MPI follows SIGTERM with SIGKILL after 0.25 s, and passes SIGUSR1 on without one. So that
    stops a run too, unless the script has its own use for it.
    """
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    handler = signal.getsignal(signal.SIGUSR1)
    if handler == signal.SIG_DFL or getattr(handler, "__module__", "").startswith("spdefenics."):
        numbers.append(signal.SIGUSR1)
    return numbers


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
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with _noted():
        _at_once.append(at_once)
        try:
            yield
        finally:
            _at_once.pop()
        raise_overdue()


@contextmanager
def _noted() -> Iterator[None]:
    """Install the handlers, unless an outer call has. On leaving, pass on a signal not acted on."""
    if _at_once:
        yield
        return

    def report_unraisable(event: Any) -> None:
        if not isinstance(event.exc_value, Interrupted):
            report(event)

    report, sys.unraisablehook = sys.unraisablehook, report_unraisable
    before = {number: signal.signal(number, _note) for number in stopping()}
    try:
        yield
    except Exception as error:
        if not _received:
            raise
        # A library may have turned the signal into this error, which a script might swallow.
        stop = _interruption(f" Meanwhile: {error}")
        if hasattr(error, "reporting_rank"):
            vars(stop)["reporting_rank"] = error.reporting_rank
        raise stop from error
    finally:
        _at_once.clear()  # a second signal may have cut `caught` short
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)
        sys.unraisablehook = report
        late, _received[:] = _received[:1], []
    for late_number in late:  # it came after the last look, so it is for whoever handles it now
        signal.raise_signal(late_number)


def _note(number: int, frame: FrameType | None) -> None:
    _received.append(number)
    raise_overdue()


def pending() -> bool:
    """Say whether a signal has come."""
    return bool(_received)


def raise_pending() -> None:
    """Raise `Interrupted` if a signal has come."""
    if _received:
        raise _interruption()


def raise_overdue() -> None:
    """Raise `Interrupted` if a signal has come that was to act at once."""
    if _at_once and _at_once[-1]:
        raise_pending()


def _interruption(more: str = "") -> Interrupted:
    return Interrupted(f"Stopped by {signal.Signals(_received[0]).name}.{more}", 128 + _received[0])

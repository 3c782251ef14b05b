"""What the command prints: plain text, once whatever the rank count, and no traceback."""

import ctypes
import functools
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from spdefenics.runtime.errors import Error, Interrupted, StudyWarning
from spdefenics.runtime.parallel import IS_ROOT


def say(text: str) -> None:
    """Print a result."""
    _write(sys.stdout, text)


def tell(text: str) -> None:
    """Print a message beside the result."""
    _write(sys.stderr, text)


@functools.cache
def tell_warning(text: str) -> None:
    """Print a warning, unless it has been printed."""
    tell(f"warning: {text}")


@contextmanager
def printing_on_root() -> Iterator[None]:
    """Silence all ranks but the first, and turn the package's errors into an exit code."""
    with ExitStack() as stack:
        if not IS_ROOT:
            nowhere = stack.enter_context(open(os.devnull, "w"))
            stack.enter_context(redirect_stdout(nowhere))
            stack.enter_context(redirect_stderr(nowhere))
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        stack.enter_context(_plain_warnings())
        try:
            yield
        except Error as error:
            tell(f"error: {error}")
            sys.exit(error.exit_code)


@contextmanager
def stdout_kept_clean() -> Iterator[None]:
    """Send to stderr whatever is printed meanwhile, by PETSc, CHOLMOD and other C code too."""
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(stdout, 1)
        os.close(stdout)


@contextmanager
def interruptible() -> Iterator[None]:
    """Exit with an interrupted study's own message and code, which typer would drop."""
    try:
        yield
    except Interrupted as interruption:
        tell(str(interruption))
        sys.exit(interruption.exit_code)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, StudyWarning):
            tell_warning(str(message))
        else:
            show_others(message, category, *where, **more)

    with warnings.catch_warnings(action="always", category=StudyWarning):
        warnings.showwarning = show
        yield


def _write(stream: TextIO, text: str) -> None:
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # What is still buffered would fail again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if stream is sys.stdout and not isinstance(error, BrokenPipeError):
            raise Error(f"Cannot print the result: {error.strerror}.") from None

"""A progress bar with the time left, shown by rank 0 when a person is watching."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil

from spdefenics.runtime.parallel import IS_ROOT

_LAUNCHERS = ("mpirun", "mpiexec", "srun", "prterun", "orterun")


@contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the work done so far. With no label there is no bar."""
    if label is None or not IS_ROOT or not _on_terminal():
        yield lambda done: None
        return
    from rich import console, progress

    columns = (
        progress.TextColumn(label, markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    screen = console.Console(stderr=True, force_terminal=True)
    with progress.Progress(
        *columns, console=screen, transient=True, auto_refresh=False, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda done: bar.update(task, completed=done, refresh=True)


def _on_terminal() -> bool:
    """Under mpirun a rank's stderr is a pipe, so look at the launcher's own."""
    if sys.stderr.isatty():
        return True
    with suppress(psutil.Error, OSError):
        for parent in psutil.Process().parents()[:3]:
            if parent.name().startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{parent.pid}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False

"""The command's entry point. It takes over signals before the slow imports start."""

import os
import signal
import sys
import time
from contextlib import suppress
from types import FrameType

import psutil

from spdefenics.runtime import signals


def main() -> None:
    """Run the `spdefenics` command. Collective."""
    # PETSc's own handler would answer SIGTERM and a closed pipe with a banner and exit code 59.
    os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} -no_signal_handler"
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    for number in signals.stopping():
        signal.signal(number, _stop)

    import typer.main

    from spdefenics.cli import commands, console

    with console.printing_on_root():
        typer.main.get_command(commands.app)(prog_name="spdefenics")


def _stop(number: int, frame: FrameType | None) -> None:
    # A study that has work to save puts its own handler in place of this one. An exception would
    # not do here: imports swallow it, and other ranks would wait for this one in a collective.
    with suppress(psutil.Error):
        for child in psutil.Process().children(recursive=True):  # gmsh, or the C compiler
            child.terminate()
    # mpirun kills all ranks once one exits. So that the message is printed once, rank 1 waits and
    # prints it only if rank 0 is held up in C code.
    world = getattr(sys.modules.get("spdefenics.runtime.parallel"), "WORLD", None)
    turn = 2 if world is None else min(world.rank, 2)
    time.sleep(turn)
    if turn < 2:
        with suppress(OSError):
            os.write(2, b"Interrupted.\n")
    os._exit(128 + number)

"""Call a function in a process of its own, and get its result back.

There a library cannot crash or hang the caller, write to the terminal, or change the caller's
gmsh state and signal handlers. The function's module imports its library inside the function, so
that the caller does not load it, and never imports DOLFINx, so that the process starts quickly.
"""

import functools
import os
import pickle
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from spdefenics.domain.io.parsing import LARGEST_FILE, damaged
from spdefenics.runtime import children
from spdefenics.runtime.errors import InputError


def isolated[T](function: Callable[..., T], *arguments: Any, timeout: float | None = None) -> T:
    """Return `function(*arguments)`, or raise its `InputError`.

    Any other failure is a `CalledProcessError`, whose `stderr` is the last line that was printed.
    """
    with tempfile.TemporaryDirectory(prefix="spdefenics-") as folder:
        # -P keeps the script's folder off the path, where its modules could hide a library.
        command = [sys.executable, "-P", str(Path(__file__).with_name("child.py")), folder]
        run = children.run(command, pickle.dumps(functools.partial(function, *arguments)), timeout)
        if run.returncode or not Path(folder, "outcome").exists():
            lines = run.stderr.decode(errors="replace").strip().splitlines()
            cause = lines[-1] if lines else f"status {run.returncode}"
            raise subprocess.CalledProcessError(run.returncode, command, stderr=cause)
        # The child wrote this pickle. Nothing in a user's file is unpickled.
        outcome = pickle.loads(Path(folder, "outcome").read_bytes())
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def read_isolated[T](path: Path, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function that reads `path`. If it fails, crashes or spins, the file is damaged."""
    seconds = 30 + min(path.stat().st_size, LARGEST_FILE) / 1e6
    try:
        return isolated(function, *arguments, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise damaged(f"{path.name} could not be read in {seconds:.0f} s") from None
    except subprocess.CalledProcessError as error:
        raise damaged(f"{path.name} cannot be read ({error.stderr})") from None


def private_copy(suffix: str, content: bytes, spare_memory: int) -> str:
    """In the child, save a mesh with no other file beside it, and return its name.

    Memory is limited from here on, since a damaged count could make a library fill the machine's.
    """
    with suppress(ValueError):  # there is a lower limit already
        resource.setrlimit(resource.RLIMIT_DATA, (spare_memory + 40 * len(content),) * 2)
    os.chdir(tempfile.gettempdir())  # so that a library's messages name no temporary folder
    Path(f"mesh{suffix}").write_bytes(content)
    return f"mesh{suffix}"

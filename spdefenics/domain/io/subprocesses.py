"""Run a library that may crash, or that has global state, in a process of its own."""

import subprocess
import sys
from pathlib import Path

from spdefenics.domain.elements import LARGEST_FILE, damaged
from spdefenics.runtime import children


def run_python(
    program: str, *arguments: str, timeout: float | None = None
) -> subprocess.CompletedProcess[bytes]:
    # -P: a user's gmsh.py in the working folder must not stand in for the library.
    return children.run([sys.executable, "-P", "-c", program, *arguments], timeout=timeout)


def run_reader(program: str, path: Path, *arguments: str) -> bytes:
    """Return what a program prints of a file, on which HDF5 or netCDF may crash or spin."""
    seconds = 30 + min(path.stat().st_size, LARGEST_FILE) / 1e6
    try:
        run = run_python(program, str(path.absolute()), *arguments, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise damaged(f"{path.name} could not be read in {seconds:.0f} s") from None
    if run.returncode:
        raise damaged(f"{path.name} cannot be read ({last_words(run)})")
    return run.stdout


def last_words(run: subprocess.CompletedProcess[bytes]) -> str:
    lines = run.stderr.decode(errors="replace").strip().splitlines()
    return lines[-1] if lines else f"status {run.returncode}"

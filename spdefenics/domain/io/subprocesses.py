"""Run a library that may crash, or that has global state, in a process of its own."""

import subprocess
import sys


def run_python(
    program: str, *arguments: str, timeout: float | None = None
) -> subprocess.CompletedProcess[bytes]:
    # -P: a user's gmsh.py in the working folder must not stand in for the library.
    command = [sys.executable, "-P", "-c", program, *arguments]
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout)


def last_words(run: subprocess.CompletedProcess[bytes]) -> str:
    lines = run.stderr.decode(errors="replace").strip().splitlines()
    return lines[-1] if lines else f"status {run.returncode}"

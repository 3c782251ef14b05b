"""Run `gmsh_program` or `vtk_program`, and fetch the arrays that it hands back.

In a process of its own a library cannot crash the caller, write to the terminal, or change the
caller's gmsh state and signal handlers.
"""

import pickle
import tempfile
from pathlib import Path
from typing import Any

from spdefenics.domain.elements import LARGEST_FILE
from spdefenics.domain.io.subprocesses import run_reader

# A damaged count must not make a library fill the machine's memory.
_SPARE_MEMORY = {"gmsh": LARGEST_FILE // 2, "vtk": 2 * LARGEST_FILE}  # VTK unpacks its arrays
_LIMIT_MEMORY = """
import contextlib, os, resource
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each thread would reserve a share
with contextlib.suppress(ValueError):  # there is a lower limit already
    resource.setrlimit(resource.RLIMIT_DATA, ({0}, {0}))
"""


def program_text(library: str) -> str:
    """Return the source, since importing it from this package would start DOLFINx and MPI."""
    return Path(__file__).with_name(f"{library}_program.py").read_text(encoding="utf-8")


def read_copy(library: str, name: str, content: bytes) -> dict[str, Any]:
    """Have a library read a file of this name and content, with no other file beside it."""
    memory = _SPARE_MEMORY[library] + 40 * len(content)
    program = _LIMIT_MEMORY.format(memory) + program_text(library)
    with tempfile.TemporaryDirectory(prefix="spdefenics-") as folder:
        copy, answer = Path(folder, name), Path(folder, "answer")
        copy.write_bytes(content)
        run_reader(program, copy, str(answer), "read")
        return fetch(answer)


def fetch(answer: Path) -> dict[str, Any]:
    # The pickle is our own program's; nothing in a user's file is unpickled.
    return dict(pickle.loads(answer.read_bytes()))

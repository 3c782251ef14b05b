"""Geometry that gmsh meshes on loading: scripts, the built-in curved shapes, and STEP files."""

import hashlib
import importlib.metadata
import math
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from spdefenics.domain.capacity import require_fit
from spdefenics.domain.elements import Elements
from spdefenics.domain.grid import Grid
from spdefenics.domain.io import subprocesses
from spdefenics.domain.io.gmsh_files import parse_msh
from spdefenics.domain.io.programs import fetch, program_text
from spdefenics.domain.repair.assemble import assemble
from spdefenics.runtime import files
from spdefenics.runtime.errors import ComputationError, InputError

_CELLS_PER_SIZE = {1: 1, 2: 2.3, 3: 4.6}  # in a length h, an area h² or a volume h³


def read_geo(script: Path) -> Elements:
    return parse_msh(_gmsh(script, "script")["msh"], script.stem)


def mesh_step(path: Path, h: float | None) -> Elements:
    """Mesh with edges of about `h`, by default a tenth of the shape's size."""
    if h is not None:
        shape = _gmsh(path, "measure")
        dim = shape["dim"]
        cells = math.log10(_CELLS_PER_SIZE[dim] * abs(shape["measure"])) - dim * math.log10(h)
        require_fit(cells, dim, f"domain.h = {h:g}", "Use a larger h: it is in millimetres.")
    return parse_msh(_gmsh(path, "step", str(h or 0))["msh"], path.stem)


def mesh_script(text: str) -> Grid:
    """Mesh a built-in shape's script. The first rank to ask does the work, and caches it."""
    version = next((d.version for d in importlib.metadata.distributions(name="gmsh")), "")
    key = hashlib.sha256(f"{version}{program_text('gmsh')}{text}".encode()).hexdigest()[:32]
    folder = files.cache_folder("meshes")
    cached = folder / f"{key}.npz"
    with files.locked(cached.with_suffix(".lock")):
        if arrays := files.read_arrays(cached):
            return Grid.from_arrays(arrays)
        with tempfile.TemporaryDirectory(prefix="spdefenics-") as scratch:
            script = Path(scratch, "shape.geo")
            script.write_text(text)
            grid = assemble(read_geo(script), note=lambda _: None).grid
        with suppress(ComputationError):
            files.write_arrays(cached, grid.to_arrays())
    return grid


def _gmsh(source: Path, *task: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="spdefenics-") as folder:
        answer = Path(folder, "answer")
        arguments = str(source.absolute()), str(answer), *task
        run = subprocesses.run_python(program_text("gmsh"), *arguments)
        if run.returncode < 0:
            raise ComputationError(
                f"gmsh was ended by signal {-run.returncode} while meshing. "
                "If memory ran out, use a coarser mesh."
            )
        if run.returncode:
            raise InputError(
                f"gmsh cannot mesh it: {subprocesses.last_words(run)}. Open it in gmsh to see more."
            )
        if not answer.exists():
            raise InputError("the script ends gmsh before it has meshed. Remove its Exit command.")
        return fetch(answer)

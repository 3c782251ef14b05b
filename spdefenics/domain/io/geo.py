"""Run gmsh on a script, in a process of its own.

That leaves the caller's gmsh state, options and signal handlers alone, keeps gmsh's output off
the terminal, and turns a crash into an error.
"""

import hashlib
import importlib.metadata
import tempfile
from contextlib import suppress
from pathlib import Path

from spdefenics.domain.elements import Elements
from spdefenics.domain.grid import Grid
from spdefenics.domain.io.msh import parse_msh
from spdefenics.domain.io.subprocesses import last_words, run_python
from spdefenics.domain.repair.assemble import assemble
from spdefenics.runtime import files
from spdefenics.runtime.errors import ComputationError, InputError

_PROGRAM = """
import sys
import gmsh

gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
try:
    gmsh.parser.setString("spdefenics_script", [sys.argv[1]])
    gmsh.merge(sys.argv[2])
    # Threads would make the mesh differ from run to run, and so from rank to rank.
    for name in "General.NumThreads", *(f"Mesh.MaxNumThreads{d}D" for d in (1, 2, 3)):
        gmsh.option.setNumber(name, 1)
    dim = gmsh.model.getDimension()
    if dim > 0 and not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)
    if not gmsh.model.getPhysicalGroups(dim):
        gmsh.option.setNumber("Mesh.SaveAll", 1)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.option.setNumber("Mesh.Format", 1)
    gmsh.write(sys.argv[3])
except Exception as error:
    sys.exit(str(error))
"""


def run_gmsh(script: Path) -> Elements:
    with tempfile.TemporaryDirectory(prefix="spdefenics-") as folder:
        opener, target = Path(folder, "opener.geo"), Path(folder, "mesh.msh")
        # Opened directly, a script with no final newline silently loses its last statement.
        opener.write_text("Include Str(spdefenics_script);\n")
        run = run_python(_PROGRAM, str(script.absolute()), str(opener), str(target))
        if run.returncode < 0:
            raise ComputationError(
                f"gmsh was ended by signal {-run.returncode} while meshing. "
                "If memory ran out, use a coarser mesh."
            )
        if run.returncode:
            raise InputError(
                f"gmsh failed: {last_words(run)}. Open the script in gmsh to see more."
            )
        if not target.exists():
            raise InputError("the script ends gmsh before it has meshed. Remove its Exit command.")
        return parse_msh(target.read_bytes())


def mesh_script(text: str) -> Grid:
    """Mesh a built-in shape's script. The first rank to ask does the work, and caches it."""
    version = next((d.version for d in importlib.metadata.distributions(name="gmsh")), "")
    key = hashlib.sha256(f"{version}{_PROGRAM}{text}".encode()).hexdigest()[:32]
    folder = files.cache_folder("meshes")
    cached = folder / f"{key}.npz"
    with files.locked(cached.with_suffix(".lock")):
        if arrays := files.read_arrays(cached):
            return Grid.from_arrays(arrays)
        with tempfile.TemporaryDirectory(prefix="spdefenics-") as scratch:
            script = Path(scratch, "shape.geo")
            script.write_text(text)
            grid = assemble(run_gmsh(script), note=lambda _: None).grid
        with suppress(ComputationError):
            files.write_arrays(cached, grid.to_arrays())
    return grid

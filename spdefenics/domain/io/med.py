"""Salome's MED, through gmsh, which keeps the groups' names and the fields."""

import shutil
import tempfile
from pathlib import Path

from spdefenics.domain.elements import Elements, Note
from spdefenics.domain.io.msh import parse_msh
from spdefenics.domain.io.subprocesses import run_reader

_CONVERT = """
import sys
import gmsh

source, target = sys.argv[1:]
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
try:
    gmsh.merge(source)
    gmsh.option.setNumber("Mesh.SaveAll", 1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(target)
    gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
    gmsh.option.setNumber("PostProcessing.Binary", 1)
    for view in gmsh.view.getTags():
        gmsh.view.write(view, target, append=True)
except Exception as error:
    sys.exit(str(error))
"""


def read_med(path: Path, note: Note) -> Elements:
    with tempfile.TemporaryDirectory(prefix="spdefenics-") as folder:
        # gmsh chooses its reader by the suffix, and would run a file of options beside the mesh.
        copy, target = Path(folder, path.stem + ".med"), Path(folder, "converted.msh")
        shutil.copyfile(path, copy)
        run_reader(_CONVERT, copy, str(target))
        return parse_msh(target.read_bytes())

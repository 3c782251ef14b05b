"""STEP geometry, meshed by gmsh. Its solids are the regions, and its faces the boundaries."""

import math
import tempfile
from pathlib import Path

from spdefenics.domain.capacity import require_fit
from spdefenics.domain.elements import Elements
from spdefenics.domain.io.msh import parse_msh
from spdefenics.domain.io.subprocesses import last_words, run_python
from spdefenics.runtime.errors import InputError

_CELLS_PER_SIZE = {1: 1, 2: 2.3, 3: 4.6}  # in a length h, an area h² or a volume h³

# Without a target it only measures. importShapes, unlike gmsh.open, never runs a script.
_PROGRAM = """
import sys
import gmsh

source, h, *target = sys.argv[1:]
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
model = gmsh.model
try:
    model.occ.importShapes(source, highestDimOnly=True, format="step")
    model.occ.synchronize()
    dim = model.getDimension()
    if dim < 1:
        sys.exit("it holds no shape")
    bodies = model.getEntities(dim)
    if not target:
        print("\\n", dim, sum(model.occ.getMass(*body) for body in bodies))
        sys.exit()
    names = [model.getEntityName(*body) for body in bodies]
    pieces = [[body] for body in bodies]
    if len(bodies) > 1:  # so that bodies which touch share their nodes
        pieces = model.occ.fragment(bodies, [])[1]
        model.occ.synchronize()
    groups = [(dim, i, own, name) for i, (own, name) in enumerate(zip(pieces, names), 1)]
    groups += [(d, i, [(d, i)], model.getEntityName(d, i)) for d, i in model.getEntities(dim - 1)]
    labels = {}
    for d, number, own, name in groups:
        model.addPhysicalGroup(d, [tag for _, tag in own], number)
        name = name.rpartition("/")[2].strip().replace('"', "'")
        if name and not name.startswith("Open CASCADE"):
            labels.setdefault(name, []).append((d, number))
    for name, alike in labels.items():  # gmsh allows a name only once
        for d, number in alike:
            model.setPhysicalName(d, number, name if len(alike) == 1 else f"{name}_{number}")
    if float(h):
        gmsh.option.setNumber("Mesh.MeshSizeMax", float(h))
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    for name in "General.NumThreads", *(f"Mesh.MaxNumThreads{d}D" for d in (1, 2, 3)):
        gmsh.option.setNumber(name, 1)
    model.mesh.generate(dim)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(target[0])
except Exception as error:
    sys.exit(str(error))
"""


def mesh_step(path: Path, h: float | None) -> Elements:
    """Mesh with edges of about `h`, by default a tenth of the shape's size."""
    if h is not None:
        *_, dim_text, measure = _gmsh(path, str(h)).split()
        dim = int(dim_text)
        cells = math.log10(_CELLS_PER_SIZE[dim] * abs(float(measure))) - dim * math.log10(h)
        require_fit(cells, dim, f"domain.h = {h:g}", "Use a larger h: it is in millimetres.")
    with tempfile.TemporaryDirectory(prefix="spdefenics-") as folder:
        _gmsh(path, str(h or 0), str(target := Path(folder, "mesh.msh")))
        return parse_msh(target.read_bytes())


def _gmsh(path: Path, *arguments: str) -> bytes:
    run = run_python(_PROGRAM, str(path.absolute()), *arguments)
    if run.returncode:
        raise InputError(f"gmsh cannot mesh it: {last_words(run)}. Open it in gmsh to see more.")
    return run.stdout

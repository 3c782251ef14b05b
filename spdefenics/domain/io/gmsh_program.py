"""The program that has gmsh read or mesh a file. Its arguments are SOURCE ANSWER TASK [H]."""

import os
import pickle
import re
import sys
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

model, option = gmsh.model, gmsh.option
_HARMLESS = "in the Brep of|degenerate"  # the geometry's outline; STL triangles of two vertices


def read(source: Path) -> dict[str, Any]:
    """The caller has made sure that gmsh will not take the file for a script."""
    os.chdir(source.parent)  # so that gmsh's messages do not name a temporary folder
    if source.suffix == ".msh2":
        # gmsh gives groups to whole entities, but in version 2 each element has its own.
        option.setNumber("Mesh.SwitchElementTags", 1)
        option.setNumber("Mesh.PartitionConvertMsh2", 0)
    option.setNumber("Geometry.Tolerance", 0)  # only equal vertices of an STL file are one node
    gmsh.logger.start()
    gmsh.merge(str(source.rename("mesh" + source.suffix)))
    for line in gmsh.logger.get():
        if line.startswith(("Warning", "Error")) and not re.search(_HARMLESS, line):
            sys.exit(line)
    found = contents()
    if source.suffix == ".med":
        import h5py

        with h5py.File("mesh.med", "r", locking=False) as file:
            found["paths"] = []
            file.visit(found["paths"].append)
    return found


def script(source: Path) -> dict[str, Any]:
    # Opened directly, a script with no final newline silently loses its last statement.
    (opener := scratch / "opener.geo").write_text("Include Str(spdefenics_script);\n")
    gmsh.parser.setString("spdefenics_script", [str(source)])
    gmsh.merge(str(opener))
    return meshed()


def measure(source: Path) -> dict[str, Any]:
    bodies = import_step(source)
    return {"dim": bodies[0][0], "measure": sum(model.occ.getMass(*body) for body in bodies)}


def step(source: Path, h: str) -> dict[str, Any]:
    bodies = import_step(source)
    dim, names = bodies[0][0], [model.getEntityName(*body) for body in bodies]
    pieces = [[body] for body in bodies]
    if len(bodies) > 1:  # so that bodies which touch share their nodes
        pieces = model.occ.fragment(bodies, [])[1]
        model.occ.synchronize()
    groups = [(dim, i + 1, pieces[i], name) for i, name in enumerate(names)]
    groups += [(*face, [face], model.getEntityName(*face)) for face in model.getEntities(dim - 1)]
    labels: dict[str, list[tuple[int, int]]] = {}
    for group_dim, number, entities, name in groups:
        model.addPhysicalGroup(group_dim, [tag for _, tag in entities], number)
        name = name.rpartition("/")[2].strip().replace('"', "'")
        if name and not name.startswith("Open CASCADE"):
            labels.setdefault(name, []).append((group_dim, number))
    for name, alike in labels.items():  # gmsh allows a name only once
        for group_dim, number in alike:
            model.setPhysicalName(group_dim, number, f"{name}_{number}" if alike[1:] else name)
    if float(h):
        option.setNumber("Mesh.MeshSizeMax", float(h))
        option.setNumber("Mesh.MeshSizeFromPoints", 0)
    return meshed()


def import_step(source: Path) -> list[tuple[int, int]]:
    # Unlike gmsh.merge, this never runs a script.
    model.occ.importShapes(str(source), highestDimOnly=True, format="step")
    model.occ.synchronize()
    if model.getDimension() < 1:
        sys.exit("it holds no shape")
    return list(model.getEntities(model.getDimension()))


def meshed() -> dict[str, Any]:
    # Threads would make the mesh differ from run to run, and so from rank to rank.
    for name in "General.NumThreads", *(f"Mesh.MaxNumThreads{dim}D" for dim in (1, 2, 3)):
        option.setNumber(name, 1)
    dim = model.getDimension()
    if dim > 0 and not len(model.mesh.getElementTypes(dim)):
        model.mesh.generate(dim)
    if not model.getPhysicalGroups(dim):
        option.setNumber("Mesh.SaveAll", 1)
    # Options such as Mesh.SaveAll and Mesh.ScalingFactor act only on a mesh that is saved.
    for name, value in {"MshFileVersion": 4.1, "Binary": 1, "Format": 1}.items():
        option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(saved := scratch / "mesh.msh"))
    return {"msh": saved.read_bytes()}


def contents() -> dict[str, Any]:
    blocks, links = [], []
    for dim, tag in model.getEntities():
        groups = np.abs(model.getPhysicalGroupsForEntity(dim, tag)).tolist()
        if option.getNumber("Mesh.SwitchElementTags"):
            groups = [abs(tag)] if tag else []
        elif model.getParent(dim, tag)[0] > dim:  # a cut between partitions has its cells' groups
            groups = []
        for kind, labels, nodes in zip(*model.mesh.getElements(dim, tag), strict=True):
            blocks.append((int(kind), groups, labels, nodes))
        _, copies, originals, _ = model.mesh.getPeriodicNodes(dim, tag, True)
        if len(copies):
            links.append(np.column_stack([copies, originals]).astype(np.int64))
    return {
        "dim": model.getDimension(),
        "nodes": model.mesh.getNodes(returnParametricCoord=False)[:2],
        "blocks": blocks,
        "names": {group: model.getPhysicalName(*group) for group in model.getPhysicalGroups()},
        "links": links,
        "arrays": dict(filter(None, map(first_step, gmsh.view.getTags()[::-1]))),
    }


def first_step(view: int) -> tuple[str, Any] | None:
    for index in range(int(gmsh.view.option.getNumber(view, "NbTimeStep"))):
        kind, tags, values, _, width = gmsh.view.getHomogeneousModelData(view, index)
        if len(tags) and kind in ("NodeData", "ElementData"):
            return gmsh.view.option.getString(view, "Name"), (kind, tags, values.reshape(-1, width))
    return None


if __name__ == "__main__":
    source, answer, task, *sizes = sys.argv[1:]
    scratch = Path(answer).parent
    gmsh.initialize(readConfigFiles=False)
    option.setNumber("General.Terminal", 0)
    tasks: dict[str, Any] = {"read": read, "script": script, "measure": measure, "step": step}
    try:
        Path(answer).write_bytes(pickle.dumps(tasks[task](Path(source), *sizes)))
    except Exception as error:
        sys.exit(" ".join(str(error).split()) or type(error).__name__)

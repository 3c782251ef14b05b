"""All that is asked of gmsh. Each public function runs in a process of its own."""

import math
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from spdefenics.domain.capacity import require_fit
from spdefenics.domain.io.cell_types import GMSH_ORDER, GMSH_SHAPES
from spdefenics.domain.io.elements import Elements, StoredArray, joined
from spdefenics.domain.io.isolation import private_copy
from spdefenics.domain.io.parsing import LARGEST_FILE
from spdefenics.runtime.errors import InputError

_HARMLESS = "in the Brep of|degenerate"  # the geometry's outline; STL triangles of two vertices
_MED_TYPES = "PO1|SE[23]|TR[36]|QU[489]|TE4|T10|HE8|H20|H27|PE6|PY5"
_CELLS_PER_SIZE = {1: 1, 2: 2.3, 3: 4.6}  # in a length h, an area h² or a volume h³


def read(suffix: str, content: bytes) -> Elements:
    """The caller has made sure that gmsh will not take the content for a script."""
    gmsh = _opened(suffix, content)
    model, is_version_2 = gmsh.model, suffix == ".msh2"
    numbers, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    # In version 2, the entities by which gmsh sorts nodes and elements are not the file's.
    order = np.argsort(numbers) if is_version_2 else slice(None)
    elements = Elements(coordinates.reshape(-1, 3)[order], numbers[order].astype(np.int64))
    elements.modelled_dim = model.getDimension()
    elements.names = {group: model.getPhysicalName(*group) for group in model.getPhysicalGroups()}
    for dim, entity in model.getEntities():
        groups = np.abs(model.getPhysicalGroupsForEntity(dim, entity)).tolist()
        if is_version_2:
            groups = [abs(entity)] if entity else []
        elif model.getParent(dim, entity)[0] > dim:  # a cut between partitions has cells' groups
            groups = []
        for code, labels, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            if code not in GMSH_SHAPES:
                raise InputError(
                    f"it has elements of gmsh's type {code}. Set Mesh.ElementOrder to 1 or 2, "
                    "or to 1 if there are prisms or pyramids."
                )
            block = elements.add(
                GMSH_SHAPES[code], nodes.reshape(len(labels), -1), labels, GMSH_ORDER
            )
            for number in set(groups):
                elements.groups[block.dim, number].append(block.ids)
    if is_version_2:
        _sort_by_label(elements)
    for view in gmsh.view.getTags():
        if array := _first_step(gmsh, view):
            elements.arrays.setdefault(gmsh.view.option.getString(view, "Name"), array)
    return elements


def read_med(content: bytes) -> Elements:
    """gmsh passes over further meshes, unknown cells and groups of nodes in silence."""
    import h5py

    elements, paths = read(".med", content), list[str]()
    with h5py.File("mesh.med", "r", locking=False) as file:
        file.visit(paths.append)
    listing = "\n".join(paths)
    if len(meshes := re.findall(r"(?m)^ENS_MAA/([^/\n]+)$", listing)) > 1:
        raise InputError(
            f"it holds the meshes {' and '.join(map(repr, meshes))}. Export the one that you "
            "want by itself."
        )
    if unknown := re.search(rf"(?m)^ENS_MAA/.*/MAI/(?!(?:{_MED_TYPES})$)(\w+)$", listing):
        raise InputError(
            f"it has cells of MED's type {unknown[1]}, which cannot be used. Split them into "
            "triangles or tetrahedra."
        )
    if re.search(r"(?m)^FAS/.*/NOEUD/.*/GRO$", listing):
        elements.warnings.append(
            "Its groups of nodes are not used. To name a boundary, group its edges or faces."
        )
    return elements


def periodic_nodes(content: bytes) -> list[np.ndarray]:
    """Return rows of (copy, node) for each periodic entity of an MSH 4 file."""
    model = _opened(".msh", content).model
    links = (model.mesh.getPeriodicNodes(*entity, True)[1:3] for entity in model.getEntities())
    return [np.column_stack(link).astype(np.int64) for link in links]


def mesh_script(script: Path) -> bytes:
    """Run a .geo script, and return its mesh as an MSH file."""
    gmsh = _started()
    # Opened directly, a script with no final newline silently loses its last statement.
    opener = Path(tempfile.gettempdir(), "opener.geo")
    opener.write_text("Include Str(spdefenics_script);\n")
    gmsh.parser.setString("spdefenics_script", [str(script)])
    gmsh.merge(str(opener))
    return _meshed(gmsh)


def mesh_step(path: Path, h: float | None) -> bytes:
    """Mesh STEP geometry with edges of about `h`, by default a tenth of its size."""
    gmsh = _started()
    model = gmsh.model
    # Unlike gmsh.merge, this never runs a script.
    model.occ.importShapes(str(path), highestDimOnly=True, format="step")
    model.occ.synchronize()
    if (dim := model.getDimension()) < 1:
        raise ValueError("it holds no shape")
    bodies = model.getEntities(dim)
    if h is not None:
        measure = abs(sum(model.occ.getMass(*body) for body in bodies))
        cells = math.log10(_CELLS_PER_SIZE[dim] * measure) - dim * math.log10(h)
        require_fit(cells, dim, f"domain.h = {h:g}", "Use a larger h: it is in millimetres.")
        gmsh.option.setNumber("Mesh.MeshSizeMax", h)
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    names, pieces = [model.getEntityName(*body) for body in bodies], [[body] for body in bodies]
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
    return _meshed(gmsh)


def _started() -> Any:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    return gmsh


def _opened(suffix: str, content: bytes) -> Any:
    name, gmsh = private_copy(suffix, content, LARGEST_FILE // 2), _started()
    if suffix == ".msh2":
        # gmsh gives groups to whole entities, but in version 2 each element has its own.
        gmsh.option.setNumber("Mesh.SwitchElementTags", 1)
        gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
    gmsh.option.setNumber("Geometry.Tolerance", 0)  # only equal vertices of STL are one node
    gmsh.logger.start()
    gmsh.merge(name)
    for line in gmsh.logger.get():
        if line.startswith(("Warning", "Error")) and not re.search(_HARMLESS, line):
            raise ValueError(line)
    return gmsh


def _meshed(gmsh: Any) -> bytes:
    model, option = gmsh.model, gmsh.option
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
    gmsh.write(str(saved := Path(tempfile.gettempdir(), "mesh.msh")))
    return saved.read_bytes()


def _sort_by_label(elements: Elements) -> None:
    """Join the blocks of each type, and put their elements in the file's order."""
    alike: dict[tuple[str, int], list] = {}
    for block in sorted(elements.blocks, key=lambda block: block.labels.min()):
        alike.setdefault((block.shape, block.nodes.shape[1]), []).append(block)
    blocks = map(joined, alike.values())
    elements.blocks = [block.take(np.argsort(block.labels, kind="stable")) for block in blocks]


def _first_step(gmsh: Any, view: int) -> StoredArray | None:
    for step in range(int(gmsh.view.option.getNumber(view, "NbTimeStep"))):
        kind, keys, values, _, width = gmsh.view.getHomogeneousModelData(view, step)
        if len(keys) and kind in ("NodeData", "ElementData"):
            values, keys = values.reshape(-1, width), keys.astype(np.int64)
            return StoredArray("point" if kind == "NodeData" else "cell", values, keys)
    return None

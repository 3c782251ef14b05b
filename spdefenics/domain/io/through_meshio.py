"""Call one of meshio's readers, and turn what it gives into `Elements`.

The formats here need nothing more. Those with a file of their own need meshio's input prepared,
or have groups that meshio drops.
"""

import codecs
import contextlib
import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from spdefenics.domain.elements import Elements, Note, StoredArray, damaged, local_order, whole
from spdefenics.domain.io.tags import Table, tagged_blocks
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.text import decoded

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "pixel": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}


def read_vtk(path: Path, note: Note) -> Elements:
    from meshio.vtk._main import read_buffer

    with path.open("rb") as file:
        if re.search(rb"DATASET\s+POLYDATA", start := file.read(1000)):
            raise InputError(
                "it holds POLYDATA. Save it as an unstructured grid: in ParaView, apply the "
                "filter Append Datasets first."
            )
        file.seek(len(codecs.BOM_UTF8) * start.startswith(codecs.BOM_UTF8))
        return to_elements(run_meshio(read_buffer, file), note)


def read_surface(path: Path, note: Note) -> Elements:
    """Read STL or OBJ, without groups."""
    import meshio

    mesh = run_meshio(getattr(meshio, path.suffix[1:].lower()).read, path)
    return to_elements(meshio.Mesh(mesh.points[:, :3], mesh.cells), note)


def read_text(path: Path) -> str:
    if "\0" in (text := decoded(path.read_bytes())):
        raise InputError(f"{path.name} is not text. Save it as text, in UTF-8.")
    return re.sub("\r\n?", "\n", text)


def run_meshio[T](reader: Callable[[Any], T], source: Any) -> T:
    """Run a reader, which reports faults by printing or by any kind of exception."""
    said = io.StringIO()
    try:
        with contextlib.redirect_stderr(said), warnings.catch_warnings(action="ignore"):
            result = reader(source)
    except OSError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200]
        raise InputError(
            f"meshio cannot read it ({type(error).__name__}{': ' * bool(detail)}{detail}). If it "
            "is whole, save it in another format, such as .msh or .vtu."
        ) from None
    if "cannot handle" in said.getvalue():  # it skips such cells, which would leave holes
        raise _unusable("an unknown type")
    return result


def to_elements(mesh: Any, note: Note) -> Elements:
    """Convert a `meshio.Mesh`, whose nodes are in VTK's order. Its arrays give the groups."""
    points = np.asarray(mesh.points, dtype=np.float64)
    if points.ndim != 2 or points.shape[1] > 3:
        raise damaged("it has no list of nodes with up to three coordinates")
    tables, start = [], 0
    for index, block in enumerate(mesh.cells):
        if not (count := len(block.data)):
            continue
        if (shape := _SHAPES.get(block.type.rstrip("0123456789"))) is None:
            raise _unusable(f"the type {block.type}")
        nodes = whole(block.data, "an element")
        if block.type != "pixel":  # whose order is Basix's
            nodes = nodes[:, local_order(cell_perm_vtk, shape, nodes.shape[1])]
        fields = {k: v[index].ravel() for k, v in mesh.cell_data.items() if v[index].size == count}
        tables.append(Table(shape, nodes, np.arange(start, start := start + count), fields))
    elements = Elements(points, tagged_blocks(tables, note))
    for name, values in mesh.point_data.items():
        elements.store(name, StoredArray("point", values))
    for name, parts in mesh.cell_data.items():
        if filled := [part for part in parts if len(part)]:
            elements.store(name, StoredArray("cell", np.concatenate(filled)))
    return elements


def _unusable(kind: str) -> InputError:
    return InputError(
        f"it has cells of {kind}, which cannot be used. Triangulate or tetrahedralise it, with "
        "ParaView for example."
    )

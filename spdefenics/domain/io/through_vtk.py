"""The formats that VTK reads: its own, and the surfaces OBJ, PLY and OFF."""

import codecs
import re
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from spdefenics.domain.elements import Elements, Note, StoredArray, damaged, local_order
from spdefenics.domain.io.programs import read_copy
from spdefenics.domain.io.tags import Table, tagged_blocks
from spdefenics.domain.io.text_files import read_text
from spdefenics.runtime.errors import InputError

_EMPTY, _PIXEL, _VOXEL, _WEDGE = 0, 8, 11, 13
_HIDDEN = 32  # the bit of a blanked cell
_SHAPES = {
    kind: shape
    for shape, kinds in {
        "point": (1,),
        "interval": (3, 21, 68),
        "triangle": (5, 22, 69),
        "quadrilateral": (_PIXEL, 9, 23, 28, 70),
        "tetrahedron": (10, 24, 71),
        "hexahedron": (_VOXEL, 12, 25, 29, 72),
        "prism": (_WEDGE,),
        "pyramid": (14,),
    }.items()
    for kind in kinds
}
_OBJ_LOOKS = "v[tnp]|[gosp]|mg|usemtl|mtllib|usemap|maplib|lod|bevel|[cd]_interp|(shadow|trace)_obj"


def read_vtk_xml(path: Path, note: Note) -> Elements:
    # Numbers in text keep all their digits.
    single = rb"(<DataArray(?=[^>]*format=.ascii)[^>]*type=.Float)32"
    content = re.sub(single, rb"\g<1>64", path.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip())
    return _to_elements(_read(path, content), note)


def read_legacy_vtk(path: Path, note: Note) -> Elements:
    found = _read(path, path.read_bytes().removeprefix(codecs.BOM_UTF8))
    # The fingerprints in stored runs depend on this rounding of an image's points, and on this
    # mirrored order of a prism's.
    if sizes := found["image"]:
        axes = map(np.linspace, found["points"][0], found["points"][-1], sizes)
        found["points"] = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(3, -1, order="F").T
    starts = found["offsets"][:-1][found["types"] == _WEDGE, None]
    found["nodes"][starts + np.arange(6)] = found["nodes"][starts + np.array([0, 2, 1, 3, 5, 4])]
    return _to_elements(found, note)


def read_obj(path: Path, note: Note) -> Elements:
    # VTK gives a vertex one copy for each normal or texture coordinate, so it sees none.
    text = re.sub(r"#.*|/\S*|\\\n", " ", read_text(path))
    text = re.sub(rf"(?m)^[ \t]*(?:{_OBJ_LOOKS})\b.*", "", text)
    if unknown := re.search(r"(?m)^[ \t]*(?![vfl]\s)(\S+)", text):
        raise InputError(
            f"it has the statement {unknown[1][:20]!r}, which is not read. Export it as a mesh "
            "of faces."
        )
    text = re.sub(r"(v[ \t]+\S+[ \t]+\S+[ \t]+\S+)[ \t].*", r"\1", text)  # a weight or a colour
    return _surface(_read(path, text.encode() + b"\n"), note)


def read_off(path: Path, note: Note) -> Elements:
    # VTK takes the plain keyword, on a line of its own. Colours and normals follow the coordinates.
    text = re.sub(r"\A\s*(ST)?C?N?OFF\s*", "OFF\n", re.sub("#.*", "", read_text(path)))
    found = _read(path, text.encode() + b"\n")
    _, counts, *rows = filter(str.strip, text.split("\n"))
    if len(rows) > sum(map(int, counts.split()[:2])):
        raise damaged("it holds more lines than it announces")
    return _surface(found, note)


def read_ply(path: Path, note: Note) -> Elements:
    found = _read(path, content := path.read_bytes())
    is_far = np.abs(found["points"]).max() > 100 * np.ptp(found["points"], axis=0).max()
    if is_far and re.search(rb"property\s+(double|float64)\s+x\s", content[:10_000]):
        raise InputError(
            "it lies far from the origin for its size, and PLY is read in single precision, "
            "which would distort it. Save it as OBJ or OFF."
        )
    return _surface(found, note)


def _read(path: Path, content: bytes) -> dict[str, Any]:
    if not (found := read_copy("vtk", path.stem + path.suffix.lower(), content)):
        raise InputError("it holds no cells. Save the mesh in it, as one data set.")
    return found


def _surface(found: dict[str, Any], note: Note) -> Elements:
    return _to_elements(found | {"point": {}, "cell": {}}, note)


def _to_elements(found: dict[str, Any], note: Note) -> Elements:
    types, offsets = found["types"], found["offsets"]
    counts = np.diff(offsets)
    if len(counts) != len(types) or (counts < 0).any() or offsets[-1] != len(found["nodes"]):
        raise damaged("the cells' offsets do not fit their nodes")
    if found["is_split"]:
        note("Its polygons were split into triangles.")
    if "vtkGhostType" in found["cell"]:
        types = np.where(found["cell"]["vtkGhostType"] & _HIDDEN, _EMPTY, types)
    tables = []
    for kind in np.setdiff1d(types, [_EMPTY]).tolist():
        rows = np.flatnonzero(types == kind)
        count = int(counts[rows[0]])
        if kind not in _SHAPES or (counts[rows] != count).any():
            raise InputError(
                f"it has cells of VTK's type {kind} that cannot be used. "
                "Triangulate or tetrahedralise it, with ParaView for example."
            )
        order = local_order(cell_perm_vtk, _SHAPES[kind], count)
        if kind in (_PIXEL, _VOXEL):  # their vertices are in Basix's order already
            order = np.arange(count)
        nodes = found["nodes"][offsets[rows, None] + order].astype(np.int64)
        fields = {name: values[rows] for name, values in found["cell"].items() if values.ndim == 1}
        tables.append(Table(_SHAPES[kind], nodes, rows, fields))
    elements = Elements(found["points"].astype(np.float64), tagged_blocks(tables, note))
    for on in "cell", "point":
        for name, values in found[on].items():
            elements.store(name, StoredArray(on, values))
    return elements

"""Turn what gmsh hands back into `Elements`. MED and STL files need little more."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.utils import cell_perm_gmsh

from spdefenics.domain.elements import (
    ElementBlock,
    Elements,
    Note,
    StoredArray,
    damaged,
    local_order,
    positions,
)
from spdefenics.domain.io.programs import read_copy
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.text import decoded

_SHAPES = {
    kind: shape
    for shape, kinds in {
        "point": (15,),
        "interval": (1, 8),
        "triangle": (2, 9),
        "quadrilateral": (3, 16, 10),
        "tetrahedron": (4, 11),
        "hexahedron": (5, 17, 12),
        "prism": (6,),
        "pyramid": (7,),
    }.items()
    for kind in kinds
}
_MED_TYPES = "PO1|SE[23]|TR[36]|QU[489]|TE4|T10|HE8|H20|H27|PE6|PY5"
_TEXT_STL = re.compile(
    r"(?:solid.*\n(?:facet.*\nouter.*\n(?:vertex(?:[ \t]+[-+.\de]+){3}\n){3}endloop\nendfacet\n)*+"
    r"end ?solid.*\n)+"
)


def to_elements(found: dict[str, Any]) -> Elements:
    tags, coordinates = found["nodes"]
    tags = tags.astype(np.int64)
    position = positions(tags)
    names = {group: name for group, name in found["names"].items() if name}
    elements = Elements(coordinates.reshape(-1, 3), [], names, found["dim"])
    for kind, groups, labels, nodes in found["blocks"]:
        if kind not in _SHAPES:
            raise InputError(
                f"it has elements of gmsh's type {kind}. Set Mesh.ElementOrder to 1 or 2, "
                "or to 1 if there are prisms or pyramids."
            )
        nodes = position(nodes.astype(np.int64)).reshape(len(labels), -1)
        nodes = nodes[:, local_order(cell_perm_gmsh, _SHAPES[kind], nodes.shape[1])]
        members = dict.fromkeys(groups, np.arange(len(labels)))
        elements.blocks.append(ElementBlock(_SHAPES[kind], nodes, labels.astype(np.int64), members))
    for name, (kind, keys, values) in found["arrays"].items():
        keys = keys.astype(np.int64)
        if kind == "ElementData":
            elements.store(name, StoredArray("cell", values, keys))
        else:
            is_listed = np.isin(keys, tags)
            elements.store(name, StoredArray("point", values[is_listed], position(keys[is_listed])))
    return elements


def read_med(path: Path, note: Note) -> Elements:
    found = read_copy("gmsh", f"{path.stem}.med", path.read_bytes())
    # gmsh passes over further meshes, unknown cells and groups of nodes in silence.
    paths = "\n".join(found["paths"])
    if len(meshes := re.findall(r"(?m)^ENS_MAA/([^/\n]+)$", paths)) > 1:
        raise InputError(
            f"it holds the meshes {' and '.join(map(repr, meshes))}. Export the one that you "
            "want by itself."
        )
    if unknown := re.search(rf"(?m)^ENS_MAA/.*/MAI/(?!(?:{_MED_TYPES})$)(\w+)$", paths):
        raise InputError(
            f"it has cells of MED's type {unknown[1]}, which cannot be used. Split them into "
            "triangles or tetrahedra."
        )
    if re.search(r"(?m)^FAS/.*/NOEUD/.*/GRO$", paths):
        note("Its groups of nodes are not used. To name a boundary, group its edges or faces.")
    return to_elements(found)


def read_stl(path: Path, note: Note) -> Elements:
    """VTK would round the coordinates of a text file to single precision."""
    content = path.read_bytes()
    if len(content) == 84 + 50 * int.from_bytes(content[80:84], "little"):
        content = bytes(79) + b"\n" + content[80:]  # a title that starts with "solid" would mislead
    else:
        text = "".join(
            f"{line}\n" for line in map(str.strip, decoded(content).splitlines()) if line
        )
        if not _TEXT_STL.fullmatch(text := text.lower()):  # gmsh would skip what it cannot read
            raise damaged("it is neither whole facets in text, nor as long as it announces")
        content = text.encode()
    return to_elements(read_copy("gmsh", f"{path.stem}.stl", content) | {"dim": 0})

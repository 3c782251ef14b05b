"""Parse XDMF: the first grid is the mesh, and further grids on its nodes carry tags.

That is how DOLFINx writes tags. meshio reads only files of one grid, and VTK's two readers fail
on DOLFINx's or OpenGeoSys's.
"""

import functools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from spdefenics.domain.elements import (
    VERTEX_COUNTS,
    Elements,
    Note,
    StoredArray,
    damaged,
    local_order,
    run_length,
    whole,
)
from spdefenics.domain.io.tags import Table, tagged_blocks
from spdefenics.domain.io.xdmf_items import Items, UnsupportedItem
from spdefenics.domain.io.xml_tree import parse_xml, require
from spdefenics.domain.reference import Floats, Indices
from spdefenics.runtime.errors import InputError

_SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "triangle": "triangle",
    "tri": "triangle",
    "quadrilateral": "quadrilateral",
    "quad": "quadrilateral",
    "tetrahedron": "tetrahedron",
    "tet": "tetrahedron",
    "hexahedron": "hexahedron",
    "hex": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
_MIXED_CODES = {
    1: "polyvertex",
    2: "polyline",
    4: "triangle",
    5: "quad",
    6: "tet",
    7: "pyramid",
    8: "wedge",
    9: "hex",
    34: "edge_3",
    35: "quad_9",
    36: "tri_6",
    37: "quad_8",
    38: "tet_10",
    48: "hex_20",
    50: "hex_27",
}


def parse_xdmf(path: Path, note: Note) -> Elements:
    root = parse_xml(path.read_bytes())
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if not grids:
        raise InputError("it holds no Grid with a Topology. Save the mesh in it.")
    geometry = require(grids[0], "Geometry")
    for parent in root.iter():
        meshes = [child for child in parent.findall("Grid") if child.find("Geometry") is not None]
        if len(meshes) > 1 and parent.get("CollectionType", "").lower() != "temporal":
            raise InputError(
                "it holds more than one mesh, or one in several parts. Save the one that you want "
                "by itself, as one grid."
            )
    if root.find(".//Grid[@CollectionType='Spatial']/Grid[2]") is not None:
        raise InputError("it holds a mesh in several parts. Merge them into one grid.")
    grids[1:] = [grid for grid in grids[1:] if grid.find("Geometry") is None]
    items, topologies = Items(root, path.parent), [require(grid, "Topology") for grid in grids]
    attributes = [grid.findall("Attribute[@Center='Cell']") for grid in grids]
    sets = grids[0].findall("Set")
    items.fetch([geometry, *topologies, *sets, *(each for some in attributes for each in some)])

    tables, first = [], 0
    for topology, own in zip(topologies, attributes, strict=True):
        runs = list(_runs(topology, items(require(topology, "DataItem"))))
        total, start, scalars = sum(len(nodes) for _, nodes in runs), 0, {}
        for attribute in own:
            with suppress(UnsupportedItem):
                if (values := items(require(attribute, "DataItem"))).size == total:
                    scalars[attribute.get("Name", "")] = values.ravel()
        for shape, nodes in runs:
            rows = np.arange(start, start := start + len(nodes))
            nodes = nodes[:, local_order(cell_perm_vtk, shape, nodes.shape[1])]
            fields = {name: values[rows] for name, values in scalars.items()}
            tables.append(Table(shape, nodes, first + rows, fields))
        first += total
    elements = Elements(_points(geometry, items), tagged_blocks(tables, note))
    for index, each in enumerate(sets, 1):
        _add_set(elements, each.get("Name") or f"set_{index}", each, items, note)

    def stored(attribute: Element) -> StoredArray:
        values = items(require(attribute, "DataItem"))
        on_cells = attribute.get("Center") == "Cell"
        topology = topologies[0]
        cells = sum(
            len(nodes) for _, nodes in _runs(topology, items(require(topology, "DataItem")))
        )
        rows = cells if on_cells else len(elements.points)
        return StoredArray("cell" if on_cells else "point", values.reshape(rows, -1))

    # DOLFINx writes each function as a grid that only refers to the mesh. The first time wins.
    for grid in root.iter("Grid"):
        for each in grid.findall("Attribute") if grid not in grids[1:] else ():
            if each.get("Center", "Node") in ("Node", "Cell"):
                elements.arrays.setdefault(each.get("Name", ""), functools.partial(stored, each))
    return elements


def _points(geometry: Element, items: Items) -> Floats:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout in ("X_Y", "X_Y_Z"):
        columns = [items(item).ravel() for item in geometry.findall("DataItem")]
        return np.column_stack(columns[: len(layout.split("_"))]).astype(np.float64)
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry is of type {layout}. Save it as XY or XYZ.")
    return items(require(geometry, "DataItem")).astype(np.float64).reshape(-1, len(layout))


def _add_set(elements: Elements, name: str, stated: Element, items: Items, note: Note) -> None:
    kind = stated.get("SetType", stated.get("Type", "")).lower()
    if kind not in ("cell", "node"):
        note(
            f"Its set {name!r} is not used, since programs number a cell's faces and edges "
            "differently. Save it as a set of nodes, or as elements with tags."
        )
        return
    members = whole(items(require(stated, "DataItem")), "a Set").ravel()
    if kind == "node":
        elements.node_sets[name] = members
    elif np.isin(members, np.concatenate([block.labels for block in elements.blocks])).all():
        elements.add_group(name, members)
    else:
        raise damaged(f"its set {name!r} holds a cell that is not listed")


def _type(name: str) -> tuple[str, int]:
    stem, _, count = name.lower().partition("_")
    if stem not in _SHAPES:
        raise InputError(f"it has cells of type {name}. Save it as triangles or tetrahedra.")
    return _SHAPES[stem], int(count or VERTEX_COUNTS[_SHAPES[stem]])


def _runs(topology: Element, array: np.ndarray) -> Iterator[tuple[str, Indices]]:
    name = topology.get("TopologyType") or topology.attrib["Type"]
    numbers, base = whole(array, "Topology").ravel(), int(topology.get("BaseOffset", 0))
    if name.lower() != "mixed":
        shape, count = _type(name)
        yield shape, numbers.reshape(-1, int(topology.get("NodesPerElement", count))) - base
        return
    while len(numbers):
        code = int(numbers[0])
        shape, count = _type(_MIXED_CODES.get(code, str(code)))
        lead = 2 if code <= 2 else 1  # points and lines state their number of nodes
        if lead == 2 and numbers[1] != count:
            raise damaged(f"a {shape} element has {numbers[1]} nodes")
        stride = lead + count
        rows = run_length(numbers, stride, slice(lead), len(numbers))
        yield shape, numbers[: rows * stride].reshape(rows, stride)[:, lead:] - base
        numbers = numbers[rows * stride :]

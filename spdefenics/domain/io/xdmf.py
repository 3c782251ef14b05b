"""XDMF: the first grid is the mesh, and further grids on its nodes carry tags.

That is how DOLFINx writes tags. meshio reads only files of one grid, and VTK's two readers fail
on DOLFINx's or OpenGeoSys's.
"""

import functools
import itertools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from spdefenics.domain.io.cell_data import tag_by_cell_data
from spdefenics.domain.io.cell_types import SHAPES, XDMF_TYPES, shape_called
from spdefenics.domain.io.elements import Elements, StoredArray
from spdefenics.domain.io.parsing import damaged, read_xml, require, whole
from spdefenics.domain.io.xdmf_items import Items, UnsupportedItem
from spdefenics.domain.reference import Floats, Indices
from spdefenics.runtime.errors import InputError


def read_xdmf(path: Path) -> Elements:
    root = read_xml(path)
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
    items = Items(root, path.parent)
    topologies = [require(grid, "Topology") for grid in grids]
    attributes = [grid.findall("Attribute[@Center='Cell']") for grid in grids]
    sets = grids[0].findall("Set")
    items.fetch([geometry, *topologies, *sets, *itertools.chain(*attributes)])

    points = _points(geometry, items)
    elements, cell_data, labels = Elements(points, np.arange(len(points))), [], []
    for topology, on_cells in zip(topologies, attributes, strict=True):
        first, scalars = elements.count, {}
        blocks = [
            elements.add(shape, nodes, elements.count + np.arange(len(nodes)))
            for shape, nodes in _runs(topology, items.of(topology))
        ]
        labels.append(np.arange(first, elements.count))
        for attribute in on_cells:
            with suppress(UnsupportedItem):
                if (values := items.of(attribute)).size == len(labels[-1]):
                    scalars[attribute.get("Name", "")] = values.ravel()
        cell_data += [{key: scalars[key][b.labels - first] for key in scalars} for b in blocks]
    tag_by_cell_data(elements, cell_data)
    for index, stated in enumerate(sets, 1):
        _add_set(elements, stated.get("Name") or f"set_{index}", stated, items)

    def stored(attribute: Element) -> StoredArray:
        if attribute.get("Center") == "Cell":
            return StoredArray("cell", items.of(attribute).reshape(len(labels[0]), -1), labels[0])
        return StoredArray("point", items.of(attribute).reshape(len(points), -1), elements.numbers)

    # DOLFINx writes each function as a grid that only refers to the mesh. The first time wins.
    for grid in root.iter("Grid"):
        for array in grid.findall("Attribute") if grid not in grids[1:] else ():
            if array.get("Center", "Node") in ("Node", "Cell"):
                elements.arrays.setdefault(array.get("Name", ""), functools.partial(stored, array))
    return elements


def _points(geometry: Element, items: Items) -> Floats:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout in ("X_Y", "X_Y_Z"):
        columns = [items(item).ravel() for item in geometry.findall("DataItem")]
        return np.column_stack(columns[: len(layout.split("_"))]).astype(np.float64)
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry is of type {layout}. Save it as XY or XYZ.")
    return items.of(geometry).astype(np.float64).reshape(-1, len(layout))


def _add_set(elements: Elements, name: str, stated: Element, items: Items) -> None:
    kind = stated.get("SetType", stated.get("Type", "")).lower()
    if kind not in ("cell", "node"):
        elements.warnings.append(
            f"Its set {name!r} is not used, since programs number a cell's faces and edges "
            "differently. Save it as a set of nodes, or as elements with tags."
        )
        return
    members = whole(items.of(stated), "a Set").ravel()
    if kind == "node":
        elements.node_sets[name] = members
    elif ((members >= 0) & (members < elements.count)).all():
        elements.add_set(name, members)
    else:
        raise damaged(f"its set {name!r} holds a cell that is not listed")


def _runs(topology: Element, array: np.ndarray) -> Iterator[tuple[str, Indices]]:
    """Yield each run of elements of one type, as its shape and its nodes."""
    name = topology.get("TopologyType") or topology.attrib["Type"]
    numbers, base = whole(array, "Topology").ravel(), int(topology.get("BaseOffset", 0))
    if name.lower() != "mixed":
        if not (shape := shape_called(name)):
            raise _unknown_cells(name)
        count = int(name.partition("_")[2] or SHAPES[shape].node_counts[0])
        yield shape, numbers.reshape(-1, int(topology.get("NodesPerElement", count))) - base
        return
    while len(numbers):
        if (code := int(numbers[0])) not in XDMF_TYPES:
            raise _unknown_cells(str(code))
        shape, count = XDMF_TYPES[code]
        lead = 2 if code <= 2 else 1  # points and lines state their number of nodes
        if lead == 2 and numbers[1] != count:
            raise damaged(f"a {shape} element has {numbers[1]} nodes")
        stride, rows = lead + count, 1
        while rows < len(numbers) // stride:  # doubling keeps the work in proportion to the run
            rows = min(2 * rows, len(numbers) // stride)
            differs = numbers[: rows * stride].reshape(rows, stride)[:, :lead] != numbers[:lead]
            if differs.any():
                rows = int(differs.any(axis=1).argmax())
                break
        yield shape, numbers[: rows * stride].reshape(rows, stride)[:, lead:] - base
        numbers = numbers[rows * stride :]


def _unknown_cells(name: str) -> InputError:
    return InputError(f"it has cells of type {name}. Save it as triangles or tetrahedra.")

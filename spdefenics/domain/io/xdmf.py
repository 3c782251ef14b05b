"""Parse XDMF: the first grid is the mesh, and further grids on its nodes carry tags.

That is how DOLFINx writes tags. meshio reads only files of one grid.
"""

import io
import math
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from spdefenics.domain.elements import (
    LARGEST_FILE,
    VERTEX_COUNTS,
    Elements,
    Note,
    damaged,
    local_order,
    parse_numbers,
    run_length,
    whole,
)
from spdefenics.domain.io.subprocesses import last_words, run_python
from spdefenics.domain.io.xml_mesh import Table, parse_xml, require, tagged_blocks
from spdefenics.domain.reference import Indices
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

# The HDF5 library can crash or spin on a damaged file, so it runs in a process of its own.
_READ_HDF5 = """
import sys
import h5py, numpy

limit, path, *names = sys.argv[1:]
with h5py.File(path, "r", locking=False) as file:
    sets = [file[name] for name in names]
    if sum(data.nbytes for data in sets) > int(limit):
        sys.exit("its arrays are larger than the limit")
    if any(data.dtype.kind not in "fiu" or data.external or data.is_virtual for data in sets):
        sys.exit("an array is not plain numbers")
    numpy.savez(sys.stdout.buffer, *(data[()] for data in sets))
"""


def parse_xdmf(path: Path, note: Note) -> Elements:
    root = parse_xml(path.read_bytes())
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if not grids:
        raise InputError("it holds no Grid with a Topology. Save the mesh in it.")
    geometry = require(grids[0], "Geometry")
    if sum(grid.find("Geometry") is not None for grid in root.findall("Domain/Grid")) > 1:
        raise InputError("it holds more than one mesh. Save the one that you want by itself.")
    if root.find(".//Grid[@CollectionType='Spatial']") is not None:
        raise InputError("it holds a mesh in several parts. Merge them into one grid.")
    grids[1:] = [grid for grid in grids[1:] if grid.find("Geometry") is None]
    fields = [
        {
            attribute.get("Name", ""): require(attribute, "DataItem")
            for attribute in grid.findall("Attribute[@Center='Cell']")
        }
        for grid in grids
    ]
    items = [require(geometry, "DataItem"), *(require(g, "Topology/DataItem") for g in grids)]
    arrays = _arrays(items + [item for named in fields for item in named.values()], path.parent)

    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry is of type {layout}. Save it as XY or XYZ.")
    points = arrays[items[0]].astype(np.float64).reshape(-1, len(layout))
    tables = []
    for grid, item, named in zip(grids, items[1:], fields, strict=True):
        runs = list(_runs(require(grid, "Topology"), arrays[item]))
        total, start = sum(len(nodes) for _, nodes in runs), 0
        scalars = {name: arrays[i].ravel() for name, i in named.items() if arrays[i].size == total}
        for shape, nodes in runs:
            rows = np.arange(start, start := start + len(nodes))
            nodes = nodes[:, local_order(cell_perm_vtk, shape, nodes.shape[1])]
            tables.append(Table(shape, nodes, rows, {k: v[rows] for k, v in scalars.items()}))
    return Elements(points, tagged_blocks(tables, note))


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


def _arrays(items: list[Element], folder: Path) -> dict[Element, np.ndarray]:
    arrays: dict[Element, np.ndarray] = {}
    stored: dict[str, dict[Element, str]] = {}
    for item in items:
        text, form = (item.text or "").strip(), item.get("Format", "XML")
        if form == "HDF":
            file, _, name = text.rpartition(":")
            stored.setdefault(file, {})[item] = name
        elif form == "XML" and item.get("Reference") is None:
            arrays[item] = parse_numbers(text.encode(), "a DataItem")
            if re.search("Int|Char", item.get("DataType", item.get("NumberType", ""))):
                arrays[item] = whole(arrays[item], "a DataItem")
        else:
            raise InputError("its data are not in HDF5 or in the XML itself. Save it with HDF5.")
    for file, names in stored.items():
        arrays |= zip(names, _hdf5(folder / file, list(names.values())), strict=True)
    for item, array in arrays.items():
        if array.size != math.prod(map(int, item.attrib["Dimensions"].split())):
            raise damaged("a DataItem does not hold as many numbers as it announces")
    return arrays


def _hdf5(path: Path, names: list[str]) -> list[np.ndarray]:
    if not path.is_file():
        raise InputError(f"its data file {path} is missing. Copy it along with the XDMF file.")
    seconds = 30 + min(path.stat().st_size, LARGEST_FILE) / 1e6
    try:
        run = run_python(
            _READ_HDF5, str(2 * LARGEST_FILE), str(path.absolute()), *names, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise damaged(f"{path.name} could not be read in {seconds:.0f} s") from None
    if run.returncode:
        raise damaged(f"{path.name} cannot be read ({last_words(run)})")
    with np.load(io.BytesIO(run.stdout)) as archive:
        return [archive[f"arr_{index}"] for index in range(len(names))]

"""Exodus II, whose arrays netCDF reads. Element blocks, side sets and node sets are the groups.

meshio drops the blocks' names and the side sets, and rejects four-node tetrahedra.
"""

from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from spdefenics.domain.elements import (
    DIMENSIONS,
    LARGEST_FILE,
    ElementBlock,
    Elements,
    Note,
    StoredArray,
    local_order,
    whole,
)
from spdefenics.domain.io.netcdf import read_netcdf
from spdefenics.domain.io.sides import side_blocks
from spdefenics.runtime.errors import InputError

_SHAPES = {  # by the first letters of an element's type
    "SPH": "point",
    "CIR": "point",
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "interval"),
    "TRI": "triangle",
    "QUA": "quadrilateral",
    "SHE": "quadrilateral",
    "TET": "tetrahedron",
    "HEX": "hexahedron",
    "WED": "prism",
    "PYR": "pyramid",
}
_SIDES = {
    "interval": "1 2",
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "124 234 143 132",
    "prism": "1254 2365 1463 132 456",
    "pyramid": "125 235 345 415 1432",
    "hexahedron": "1265 2376 3487 1584 1432 5678",
}
_SHELL_SIDES = {"triangle": "123 132 12 23 31", "quadrilateral": "1234 1432 12 23 34 41"}
_HEXAHEDRON = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]  # to VTK


def read_exodus(path: Path, note: Note) -> Elements:
    variables = read_netcdf(path, 2 * LARGEST_FILE, "vals_")
    file = {name: values for name, (_, values, _) in variables.items()}
    if "coord" not in file and "coordx" not in file:
        raise InputError("it has no coordinates, so it is no mesh in the Exodus format.")
    axes = file.get("coord", [file[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in file])
    elements = Elements(np.array(axes, dtype=np.float64).T, [])

    cells: list[ElementBlock] = []
    shells: list[ElementBlock] = []  # they count their two faces among their sides
    start = 1
    for index, number, name in _listed(file, "eb", "connect"):
        _, connect, attributes = variables[f"connect{index}"]
        kind, nodes = str(attributes["elem_type"]).upper(), whole(connect, "a block") - 1
        block = _block(kind, nodes, start, number)
        is_shell = "SHELL" in kind or (block.shape == "triangle" and _last_side(file, block) > 3)
        (shells if is_shell else cells).append(block)
        elements.blocks.append(block)
        elements.names[DIMENSIONS[block.shape], number] = name
        start += len(nodes)
    dim = max((DIMENSIONS[block.shape] for block in elements.blocks), default=0)
    for index, number, name in _listed(file, "ss", "elem_ss"):
        labels, sides = file[f"elem_ss{index}"], file[f"side_ss{index}"]
        number = elements.name_group(name or str(number), dim - 1, number)
        for side in np.unique(sides).tolist():
            for blocks, table in (cells, _SIDES), (shells, _SHELL_SIDES):
                found = side_blocks(blocks, table, labels[sides == side], side, number)
                elements.blocks += [each for each in found if DIMENSIONS[each.shape] < dim]
    for index, number, name in _listed(file, "ns", "node_ns"):
        elements.node_sets[name or f"nodeset_{number}"] = file[f"node_ns{index}"] - 1
    _store_arrays(file, elements)
    return elements


def _block(kind: str, nodes: np.ndarray, start: int, number: int) -> ElementBlock:
    if (shape := _SHAPES.get(kind[:3])) is None:
        raise InputError(
            f"it has elements of type {kind[:20]}, which are not read. Leave them out."
        )
    if shape == "quadrilateral" and nodes.shape[1] in (2, 3, 6):  # shells of other shapes
        shape = "interval" if nodes.shape[1] == 2 else "triangle"
    order = local_order(cell_perm_vtk, shape, nodes.shape[1])
    if shape == "hexahedron":
        order = np.array(_HEXAHEDRON)[order]
    rows = np.arange(len(nodes))
    return ElementBlock(shape, nodes[:, order], start + rows, {number: rows})


def _last_side(file: dict[str, Any], block: ElementBlock) -> int:
    """Return the highest side number in use, since some programs call a triangular shell TRI3."""
    sets = [(file[f"elem_ss{i}"], file[f"side_ss{i}"]) for i, *_ in _listed(file, "ss", "elem_ss")]
    used = [sides[np.isin(labels, block.labels)].max(initial=0) for labels, sides in sets]
    return int(max(used, default=0))


def _listed(file: dict[str, Any], kind: str, array: str) -> list[tuple[int, int, str]]:
    """Return the position from 1 on, the number and the name of each block or set with members."""
    count = len(file.get(f"{kind}_prop1", file.get(f"{kind}_status", ())))
    count = count or sum(key.startswith(array) for key in file)
    numbers = np.asarray(file.get(f"{kind}_prop1", np.arange(1, count + 1))).tolist()
    names = _texts(file, f"{kind}_names") or [""] * count
    rows = zip(range(1, count + 1), numbers, names, strict=True)
    return [row for row in rows if f"{array}{row[0]}" in file]


def _texts(file: dict[str, Any], key: str) -> list[str]:
    rows = (row.tobytes().partition(b"\0")[0] for row in file.get(key, ()))
    return [row.decode(errors="replace").strip() for row in rows]


def _store_arrays(file: dict[str, Any], elements: Elements) -> None:
    for index, name in enumerate(_texts(file, "name_nod_var"), 1):
        if "vals_nod_var" in file:
            elements.store(name, StoredArray("point", file["vals_nod_var"][0, index - 1]))
        elif (key := f"vals_nod_var{index}") in file:
            elements.store(name, StoredArray("point", file[key][0]))
    blocks = list(zip(_listed(file, "eb", "connect"), elements.blocks, strict=False))
    for index, name in enumerate(_texts(file, "name_elem_var"), 1):
        keyed = [(f"vals_elem_var{index}eb{row[0]}", block.labels) for row, block in blocks]
        if parts := [(file[key][0], labels) for key, labels in keyed if key in file]:
            values, labels = map(np.concatenate, zip(*parts, strict=True))
            elements.store(name, StoredArray("cell", values, labels))

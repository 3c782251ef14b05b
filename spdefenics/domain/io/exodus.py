"""Exodus II, whose arrays netCDF reads. Element blocks, side sets and node sets are the groups.

VTK's reader rounds the coordinates to single precision, and meshio drops the side sets.
"""

from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from spdefenics.domain.elements import (
    DIMENSIONS,
    HEXAHEDRON_TO_VTK,
    LARGEST_FILE,
    ElementBlock,
    Elements,
    Note,
    StoredArray,
    local_order,
    whole,
)
from spdefenics.domain.io.netcdf import read_netcdf
from spdefenics.domain.io.sides import free_sides, side_blocks
from spdefenics.domain.reference import Floats, Indices
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.text import decoded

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


def read_exodus(path: Path, note: Note) -> Elements:
    variables = read_netcdf(path, 2 * LARGEST_FILE, "vals_")
    file = {name: values for name, (_, values, _) in variables.items()}
    if "coord" not in file and "coordx" not in file:
        raise InputError("it has no coordinates, so it is no mesh in the Exodus format.")
    axes = file.get("coord", [file[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in file])
    elements = Elements(np.array(axes, dtype=np.float64).T, [])

    shells: list[ElementBlock] = []  # they count their two faces among their sides
    cells: list[ElementBlock] = []
    start = 1
    for index, number, name in _listed(file, "eb", "connect"):
        _, connect, attributes = variables[f"connect{index}"]
        kind, nodes = str(attributes["elem_type"]).upper(), whole(connect, "a block") - 1
        block = _block(kind, nodes, start, number)
        (shells if "SHELL" in kind else cells).append(block)
        elements.blocks.append(block)
        elements.names[DIMENSIONS[block.shape], number] = name
        start += len(nodes)
    for index, number, name in _listed(file, "els", "elem_els"):
        elements.add_group(name or f"elemset_{number}", file[f"elem_els{index}"])
    _add_side_sets(file, elements, cells, shells)
    for index, number, name in _listed(file, "ns", "node_ns"):
        name = name or f"nodeset_{number}"
        elements.node_sets[name] = file[f"node_ns{index}"] - 1
        elements.node_set_numbers[name] = number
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
        order = HEXAHEDRON_TO_VTK[order]
    rows = np.arange(len(nodes))
    return ElementBlock(shape, nodes[:, order], start + rows, {number: rows})


def _add_side_sets(
    file: dict[str, Any], elements: Elements, cells: list[ElementBlock], shells: list[ElementBlock]
) -> None:
    listed = _listed(file, "ss", "elem_ss")
    sets = [(file[f"elem_ss{index}"], file[f"side_ss{index}"]) for index, _, _ in listed]
    if not sets:
        return
    dim = max(DIMENSIONS[block.shape] for block in elements.blocks)
    if _are_shells(elements.points, cells, *map(np.concatenate, zip(*sets, strict=True))):
        shells = shells + [block for block in cells if block.shape == "triangle"]
        cells = [block for block in cells if block.shape != "triangle"]
    # A block of facets makes way for the side set that has its number.
    taken = {number for _, number, _ in listed}
    for index, block in enumerate(elements.blocks):
        number, *_ = block.groups
        if DIMENSIONS[block.shape] == dim - 1 and number in taken:
            name = elements.names[dim - 1, number] or f"block_{number}"
            groups = dict(block.groups)
            groups[elements.name_group(name, dim - 1, max(taken) + 1)] = groups.pop(number)
            elements.blocks[index] = block._replace(groups=groups)
    for (_, number, name), (labels, sides) in zip(listed, sets, strict=True):
        elements.names[dim - 1, number] = name
        for side in np.unique(sides).tolist():
            for blocks, table in (cells, _SIDES), (shells, _SHELL_SIDES):
                found = side_blocks(blocks, table, labels[sides == side], side, number)
                elements.blocks += [block for block in found if DIMENSIONS[block.shape] < dim]


def _are_shells(points: Floats, cells: list[ElementBlock], labels: Indices, sides: Indices) -> bool:
    """Tell how the sides of TRI elements are numbered.

    In space, Exodus counts two faces and then the edges. But libMesh and others count only the
    edges; their mesh is flat, or else its side sets lie on the rim when counted so.
    """
    triangles = [block for block in cells if block.shape == "triangle"]
    if not triangles:
        return False
    is_used = np.isin(labels, np.concatenate([block.labels for block in triangles]))
    labels, sides = labels[is_used], sides[is_used]
    if sides.max(initial=0) > 3 or not np.ptp(points[:, 2:], axis=0).any():
        return bool(sides.max(initial=0) > 3)
    free = free_sides([block for block in cells if DIMENSIONS[block.shape] == 2], _SIDES)
    is_rim = all(np.isin(labels[sides == side], free[side]).all() for side in (1, 2, 3))
    return bool((sides == 3).all()) or not is_rim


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
    return [decoded(row).strip() for row in rows]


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

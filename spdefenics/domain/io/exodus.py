"""Exodus II, whose arrays netCDF reads. Element blocks, side sets and node sets are the groups.

VTK's reader rounds the coordinates to single precision, and meshio drops the side sets.
"""

from pathlib import Path
from typing import Any

import numpy as np

from spdefenics.domain.io.cell_types import EXODUS_ORDER, shape_called
from spdefenics.domain.io.elements import ElementBlock, Elements, StoredArray
from spdefenics.domain.io.isolation import read_isolated
from spdefenics.domain.io.netcdf import read_variables
from spdefenics.domain.io.parsing import LARGEST_FILE, whole
from spdefenics.domain.io.sides import add_sides, free_sides
from spdefenics.domain.reference import Floats, Indices
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.text import decoded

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


def read_exodus(path: Path) -> Elements:
    variables = read_isolated(path, read_variables, path, 2 * LARGEST_FILE, ("vals_",))
    file = {name: variable.values for name, variable in variables.items()}
    if "coord" not in file and "coordx" not in file:
        raise InputError("it has no coordinates, so it is no mesh in the Exodus format.")
    axes = file.get("coord", [file[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in file])
    points = np.array(axes, dtype=np.float64).T
    elements = Elements(points, 1 + np.arange(len(points)))

    shells: list[ElementBlock] = []  # they count their two faces among their sides
    cells: list[ElementBlock] = []
    for index, number, name in _listed(file, "eb", "connect"):
        kind = str(variables[f"connect{index}"].attributes["elem_type"]).upper()
        block = _add_block(elements, kind, whole(file[f"connect{index}"], "a block"))
        (shells if "SHELL" in kind else cells).append(block)
        elements.groups[block.dim, number].append(block.ids)
        elements.names[block.dim, number] = name
    for index, number, name in _listed(file, "els", "elem_els"):
        elements.add_set(name or f"elemset_{number}", file[f"elem_els{index}"])
    _add_side_sets(file, elements, cells, shells)
    for index, number, name in _listed(file, "ns", "node_ns"):
        name = name or f"nodeset_{number}"
        elements.node_sets[name] = file[f"node_ns{index}"]
        elements.node_set_numbers[name] = number
    _store_arrays(file, elements)
    return elements


def _add_block(elements: Elements, kind: str, nodes: Indices) -> ElementBlock:
    if not (shape := shape_called(kind)):
        raise InputError(
            f"it has elements of type {kind[:20]}, which are not read. Leave them out."
        )
    if shape == "quadrilateral" and nodes.shape[1] in (2, 3, 6):  # shells of other shapes
        shape = "interval" if nodes.shape[1] == 2 else "triangle"
    return elements.add(shape, nodes, elements.count + 1 + np.arange(len(nodes)), EXODUS_ORDER)


def _add_side_sets(
    file: dict[str, Any], elements: Elements, cells: list[ElementBlock], shells: list[ElementBlock]
) -> None:
    listed = _listed(file, "ss", "elem_ss")
    sets = [(file[f"elem_ss{index}"], file[f"side_ss{index}"]) for index, _, _ in listed]
    if not sets:
        return
    if _are_shells(elements.points, cells, *map(np.concatenate, zip(*sets, strict=True))):
        shells = shells + [block for block in cells if block.shape == "triangle"]
        cells = [block for block in cells if block.shape != "triangle"]
    # A block or a set of facets makes way for the side set that has its number.
    dim, taken = elements.dim - 1, {number for _, number, _ in listed}
    for number in [n for d, n in elements.groups if d == dim and n in taken]:
        name = elements.names[dim, number] or f"block_{number}"
        moved = elements.new_group(name, dim, max(taken) + 1)
        elements.groups[dim, moved] = elements.groups.pop((dim, number))
    for (_, number, name), (labels, sides) in zip(listed, sets, strict=True):
        elements.names[dim, number] = name
        for side in np.unique(sides).tolist():
            add_sides(elements, cells, _SIDES, side, labels[sides == side], number)
            add_sides(elements, shells, _SHELL_SIDES, side, labels[sides == side], number)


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
    free = free_sides([block for block in cells if block.dim == 2], _SIDES)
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
            values = file["vals_nod_var"][0, index - 1]
            elements.arrays[name] = StoredArray("point", values, elements.numbers)
        elif (key := f"vals_nod_var{index}") in file:
            elements.arrays[name] = StoredArray("point", file[key][0], elements.numbers)
    blocks = list(zip(_listed(file, "eb", "connect"), elements.blocks, strict=False))
    for index, name in enumerate(_texts(file, "name_elem_var"), 1):
        keyed = [(f"vals_elem_var{index}eb{row[0]}", block.labels) for row, block in blocks]
        if parts := [(file[key][0], labels) for key, labels in keyed if key in file]:
            values, labels = map(np.concatenate, zip(*parts, strict=True))
            elements.arrays[name] = StoredArray("cell", values, labels)

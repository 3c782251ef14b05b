"""Legacy DOLFIN's XML, with the markers in it or in the usual files beside it."""

import itertools
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from spdefenics.domain.grid import label_sets
from spdefenics.domain.io.elements import Elements
from spdefenics.domain.io.parsing import damaged, read_xml, require, whole
from spdefenics.domain.reference import Floats, Indices
from spdefenics.runtime.errors import InputError

_SIMPLICES = ("point", "interval", "triangle", "tetrahedron")
_BESIDE = ("_physical_region.xml", "_facet_region.xml")  # as dolfin-convert names them


def read_dolfin_xml(path: Path) -> Elements:
    root = read_xml(path)
    if (mesh := root.find("mesh")) is None:
        raise InputError("it has no <mesh>, so it is no mesh in DOLFIN's XML format.")
    if (shape := mesh.get("celltype")) not in _SIMPLICES[1:]:
        raise InputError("its cells are not intervals, triangles or tetrahedra. Save it as XDMF.")
    dim = _SIMPLICES.index(shape)
    points = _rows(require(mesh, "vertices"), list("xyz"[: int(mesh.attrib["dim"])]))
    nodes = whole(_rows(require(mesh, "cells"), [f"v{i}" for i in range(dim + 1)]), "a cell")
    elements = Elements(points, np.arange(len(points)))
    block = elements.add(_SIMPLICES[dim], nodes, np.arange(len(nodes)))
    if mesh.find("data//array") is not None:
        elements.warnings.append(
            "The arrays in its <data> are not used. Save markers as a MeshValueCollection."
        )

    others = [path.with_name(path.stem + ending) for ending in _BESIDE]
    roots = [root, *(read_xml(other) for other in others if other.is_file())]
    markers = {
        int(node.attrib["dim"]): node
        for tree in roots
        for node in tree.iter()
        if node.tag in ("mesh_function", "mesh_value_collection") and "dim" in node.attrib
    }
    regions = np.zeros(len(nodes), dtype=np.int64)
    if dim in markers:
        cells, _, values = _marked(markers[dim])
        regions[cells] = values
        elements.tag(block, regions)
    if dim - 1 in markers:
        _add_facets(elements, nodes, regions, markers[dim - 1])
    return elements


def _rows(listing: Element, keys: list[str]) -> Floats:
    """Return some attributes of the vertices or the cells, in the order of their indices."""
    rows = np.array([[row.attrib[key] for key in ("index", *keys)] for row in listing], dtype=float)
    rows = rows[np.argsort(rows[:, 0])]
    if len(rows) != int(listing.attrib["size"]) or (rows[:, 0] != np.arange(len(rows))).any():
        raise damaged(f"it does not hold the {listing.tag} that it announces")
    return rows[:, 1:]


def _marked(markers: Element) -> Indices:
    """Return rows of the entities or cells, the facets within cells or else -1, and the values."""
    rows = np.empty((3, len(markers)), dtype=np.int64)
    for column, row in enumerate(markers):
        where, value = row.get("cell_index") or row.attrib["index"], int(row.attrib["value"])
        is_unset = value == 2**64 - 1
        rows[:, column] = int(where), int(row.get("local_entity", -1)), 0 if is_unset else value
    return rows


def _add_facets(elements: Elements, cells: Indices, regions: Indices, markers: Element) -> None:
    count = cells.shape[1]
    opposite = list(itertools.combinations(range(count), count - 1))[::-1]
    sides = np.sort(cells, axis=1)[:, opposite].reshape(-1, count - 1)
    where, local, values = _marked(markers)
    where, local, values = where[values != 0], local[values != 0], values[values != 0]
    if (local >= 0).all():
        chosen = where * count + local
    else:
        # DOLFIN has numbered facets by their vertices, and also as the cells first use them. The
        # right order marks only facets on the outside or between regions.
        labels, owners = label_sets(sides), np.repeat(regions, count)
        first = np.unique(labels, return_index=True)[1]
        is_border = np.bincount(labels) == 1
        is_border[labels[owners != owners[first[labels]]]] = True
        orders = [order[where] for order in (first, np.sort(first))]
        if not (fitting := [order for order in orders if is_border[labels[order]].all()]):
            elements.warnings.append(
                "Its facet markers depend on DOLFIN's numbering, which cannot be told, so they are "
                "not used. Save them as a MeshValueCollection."
            )
            return
        chosen = fitting[0]
    elements.tag(elements.add(_SIMPLICES[count - 2], sides[chosen], where), values)

"""Legacy DOLFIN's XML, through meshio, with the markers in it or in the usual files beside it."""

import itertools
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from spdefenics.domain.elements import ElementBlock, Elements, Note, damaged, rows_by_number
from spdefenics.domain.grid import label_sets
from spdefenics.domain.io.through_meshio import run_meshio, to_elements
from spdefenics.domain.io.xml_tree import parse_xml
from spdefenics.domain.reference import Indices
from spdefenics.runtime.errors import InputError

_BESIDE = ("_physical_region.xml", "_facet_region.xml")  # as dolfin-convert names them


def read_dolfin_xml(path: Path, note: Note) -> Elements:
    import meshio
    from meshio.dolfin._dolfin import _read_mesh  # `read` fails on any file of facet markers

    root = parse_xml(path.read_bytes())
    if (mesh := root.find("mesh")) is None:
        raise InputError("it has no <mesh>, so it is no mesh in DOLFIN's XML format.")
    if mesh.get("celltype") not in ("triangle", "tetrahedron"):
        raise InputError("its cells are not triangles or tetrahedra. Save it as XDMF.")
    for listing in mesh.findall("vertices") + mesh.findall("cells"):
        indices = sorted(int(each.attrib["index"]) for each in listing)
        if len(indices) != int(listing.attrib["size"]) or indices != list(range(len(indices))):
            raise damaged(f"it does not hold the {listing.tag} that it announces")
    elements = to_elements(meshio.Mesh(*run_meshio(_read_mesh, path)[:2]), note)

    others = [path.with_name(path.stem + ending) for ending in _BESIDE]
    roots = [root, *(parse_xml(other.read_bytes()) for other in others if other.is_file())]
    markers = {
        int(each.attrib["dim"]): each
        for tree in roots
        for each in tree.iter()
        if each.tag in ("mesh_function", "mesh_value_collection") and "dim" in each.attrib
    }
    (block,) = elements.blocks
    dim, regions = block.nodes.shape[1] - 1, np.zeros(len(block.nodes), dtype=np.int64)
    if dim in markers:
        cells, _, values = _marked(markers[dim])
        regions[cells] = values
        elements.blocks = [block._replace(groups=rows_by_number(regions))]
    if dim - 1 in markers:
        elements.blocks += _facets(block, regions, markers[dim - 1], note)
    return elements


def _marked(markers: Element) -> Indices:
    """Return rows of the entities or cells, the facets within cells or else -1, and the values."""
    rows = np.empty((3, len(markers)), dtype=np.int64)
    for column, each in enumerate(markers):
        where, value = each.get("cell_index") or each.attrib["index"], int(each.attrib["value"])
        is_unset = value == 2**64 - 1
        rows[:, column] = int(where), int(each.get("local_entity", -1)), 0 if is_unset else value
    return rows


def _facets(
    cells: ElementBlock, regions: Indices, markers: Element, note: Note
) -> list[ElementBlock]:
    count = cells.nodes.shape[1]
    opposite = list(itertools.combinations(range(count), count - 1))[::-1]
    sides = np.sort(cells.nodes, axis=1)[:, opposite].reshape(-1, count - 1)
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
            note(
                "Its facet markers depend on DOLFIN's numbering, which cannot be told, so they are "
                "not used. Save them as a MeshValueCollection."
            )
            return []
        chosen = fitting[0]
    shape = "interval" if count == 3 else "triangle"
    return [ElementBlock(shape, sides[chosen], where, rows_by_number(values))]

"""Groups that come as an array of cell data, as in VTK, XDMF, Medit and Nastran files."""

import re
from typing import NamedTuple

import numpy as np

from spdefenics.domain.elements import DIMENSIONS, ElementBlock, Note, rows_by_number, whole
from spdefenics.domain.reference import Indices

_USUAL_TAGS = re.compile(
    r"gmsh:physical|medit:ref|nastran:ref|name_to_read|CellEntityIds|.*(tags?|markers?)"
    r"|(material|region|subdomain|boundar(y|ie))s?_?(ids?)?",
    re.IGNORECASE,
)
_NEVER_TAGS = re.compile(r"gmsh:(?!physical).*|vtk.*")
_MOST_TAGS = 10_000  # an array with more values than this holds data or identifiers


class Table(NamedTuple):
    """Elements of one type with their cell data."""

    shape: str
    nodes: Indices
    labels: Indices
    fields: dict[str, np.ndarray]


def tagged_blocks(tables: list[Table], note: Note) -> list[ElementBlock]:
    """Take the groups of each dimension from the one array that holds its tags."""
    dims = {DIMENSIONS[table.shape] for table in tables}
    chosen = {
        dim: _tag_name([table for table in tables if DIMENSIONS[table.shape] == dim], note)
        for dim in dims
        if dim >= max(dims) - 1
    }
    blocks = []
    for shape, nodes, labels, fields in tables:
        name = chosen.get(DIMENSIONS[shape])
        groups = rows_by_number(whole(fields[name], name)) if name and name in fields else {}
        if name == "gmsh:physical":
            groups.pop(0, None)
        blocks.append(ElementBlock(shape, nodes, labels, groups))
    return blocks


def _tag_name(tables: list[Table], note: Note) -> str | None:
    def could_be_tags(name: str, values: np.ndarray) -> bool:
        is_integer = values.dtype.kind in "iu" or (
            bool(_USUAL_TAGS.fullmatch(name)) and (values == np.floor(values)).all()
        )
        return (
            is_integer and not _NEVER_TAGS.fullmatch(name) and len(np.unique(values)) <= _MOST_TAGS
        )

    names = {
        name for t in tables for name, values in t.fields.items() if could_be_tags(name, values)
    }
    best = sorted({name for name in names if _USUAL_TAGS.fullmatch(name)} or names)
    if len(best) > 1:
        note(
            f"The arrays {' and '.join(map(repr, best))} could each hold the tags of its "
            f"{tables[0].shape} elements, so none is used. Save it with one of them."
        )
    return best[0] if len(best) == 1 else None

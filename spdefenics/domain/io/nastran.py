"""Nastran's bulk data, through meshio. The elements' property numbers are their groups."""

import io
import re
from pathlib import Path

from spdefenics.domain.elements import Elements, Note, damaged
from spdefenics.domain.io.through_meshio import call, read_text, to_elements
from spdefenics.runtime.errors import InputError

# meshio would pass over these in silence, and the mesh would have holes or misplaced nodes.
_UNREAD = r"INCLUDE|GRDSET|EGRID|CQUADX?\b|CTRIAX\b|C(TRIA|QUAD|TETRA|PYRA|PENTA|HEXA)\w*\*"


def read_nastran(path: Path, note: Note) -> Elements:
    import meshio

    text = read_text(path).upper().expandtabs(8)
    bulk = re.split(r"(?m)^\s*BEGIN\s+BULK.*", text)[-1]
    lines = [kept for line in bulk.splitlines() if (kept := line.partition("$")[0].rstrip())]
    if not any(line.startswith("ENDDATA") for line in lines):
        raise damaged("it has no line ENDDATA")
    if card := re.search(rf"(?m)^({_UNREAD})", "\n".join(lines)):
        raise InputError(
            f"it has {card[1]} cards, which are not read. Export one file of plain GRID and "
            "element cards, with the elements in short or free fields."
        )
    marked = ["+" + line[1:] if line.startswith(" " * 8) else line for line in lines]
    mesh = call(meshio.nastran.read, io.StringIO("\n".join(["BEGIN BULK", *marked, ""])))
    if "nastran:ref" in mesh.point_data and mesh.point_data.pop("nastran:ref").any():
        raise InputError(
            "its nodes are given in local coordinate systems. Export them in the basic one."
        )
    return to_elements(mesh, note)

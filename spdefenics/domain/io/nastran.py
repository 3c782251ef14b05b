"""Nastran's bulk data, through meshio. The elements' property numbers are their groups."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

from spdefenics.domain.elements import Elements, Note, damaged
from spdefenics.domain.io.through_meshio import read_text, run_meshio, to_elements
from spdefenics.runtime.errors import InputError

# meshio would pass over these in silence, and the mesh would have holes or misplaced nodes.
_UNREAD = r"INCLUDE|GRDSET|EGRID|CQUADX?\b|CTRIAX\b|C(TRIA|QUAD|TETRA|PYRA|PENTA|HEXA)\w*\*"
_WHOLE = r"GRID\*?|CTETRA|CPYRAM?|CPENTA|CHEXA|CQUAD[89]"
# The fields up to the last node. Angles, offsets and thicknesses may follow.
_FIELDS = {
    **dict.fromkeys(("CBAR", "CBEAM", "CROD"), 5),
    **dict.fromkeys(("CTRIA3", "CTRIAR"), 6),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR"), 7),
    **dict.fromkeys(("CTRIA6", "CTRAX6", "CTRIAX6"), 9),
}


def read_nastran(path: Path, note: Note) -> Elements:
    import meshio

    text = read_text(path).upper().expandtabs(8)
    bulk, end, _ = re.split(r"(?m)^ *BEGIN +BULK.*", text)[-1].partition("\nENDDATA")
    if not end:
        raise damaged("it has no line ENDDATA")
    lines = [kept for line in bulk.splitlines() if (kept := line.partition("$")[0].rstrip())]
    if card := re.search(rf"(?m)^({_UNREAD})", "\n".join(lines)):
        raise InputError(
            f"it has {card[1]} cards, which are not read. Export one file of plain GRID and "
            "element cards, with the elements in short or free fields."
        )
    plain = "\n".join(["BEGIN BULK", *_plain(lines), "ENDDATA\n"])
    mesh = run_meshio(meshio.nastran.read, io.StringIO(plain))
    if "nastran:ref" in mesh.point_data and mesh.point_data.pop("nastran:ref").any():
        raise InputError(
            "its nodes are given in local coordinate systems. Export them in the basic one."
        )
    return to_elements(mesh, note)


def _plain(lines: list[str]) -> Iterator[str]:
    """Keep only nodes and cells, less the fields that meshio would take for more nodes."""
    is_wanted = False
    for line in lines:
        if line.startswith(("+", "*", ",", " " * 8)):  # it continues a card
            if is_wanted:
                yield {" ": "+" + line[1:], ",": "+" + line}.get(line[0], line)
            continue
        keyword = line[:8].partition(",")[0].strip()
        is_wanted = bool(re.fullmatch(_WHOLE, keyword))
        if is_wanted:
            yield line
        elif count := _FIELDS.get(keyword):
            yield ",".join(line.split(",")[:count]) if "," in line else line[: 8 * count]

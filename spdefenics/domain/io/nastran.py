"""Nastran's bulk data. The elements' property numbers are their groups."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spdefenics.domain.io.cell_data import tag_by_cell_data
from spdefenics.domain.io.cell_types import EXODUS_ORDER, GMSH_ORDER, SHAPES
from spdefenics.domain.io.elements import AXISYMMETRIC, Elements
from spdefenics.domain.io.parsing import damaged, read_text
from spdefenics.runtime.errors import InputError

_CELLS = {  # the shape, and the fields for nodes; angles, offsets and thicknesses may follow them
    card: form
    for form, cards in {
        ("interval", 2): "CBAR CBEAM CROD CTUBE CONROD",
        ("triangle", 3): "CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3",
        ("triangle", 6): "CTRIA6 CPLSTN6 CPLSTS6 CTRAX6 CTRIAX CTRIAX6",
        ("quadrilateral", 4): "CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4",
        ("quadrilateral", 8): "CQUAD8 CPLSTN8 CPLSTS8 CQUADX8",
        ("quadrilateral", 9): "CQUAD CQUAD9 CQUADX",
        ("tetrahedron", 10): "CTETRA",
        ("pyramid", 13): "CPYRA CPYRAM",
        ("prism", 15): "CPENTA",
        ("hexahedron", 27): "CHEXA",
    }.items()
    for card in cards.split()
}
_HARMLESS = re.compile(
    r"(P(?!OINTAX)|MAT|TAB|CORD|NSM"  # properties, materials, tables and axes
    r"|SPC|MPC|SUPORT|[ABCQU]SET|OMIT|[SE]POINT|BC|BS|BG|BL|BFRIC|BOUTPUT|CONTACT|TIE"  # ties
    r"|[DLRST]?LOAD|R?FORCE|MOMENT|GRAV|ACCEL|TEMP|TIC|DAREA|DELAY|DPHASE|LSEQ|RAND"  # loads
    r"|Q(BDY|VOL|VECT|HBDY)|CONV|RAD|VIEW|CHBDY|BDYOR"  # heat loads
    r"|EIG|FREQ|TSTEP|NL|ITER|MDLPRM|ACMODL|DTI|DMI|ECHO"  # the solution
    r"|DESVAR|DV|DRESP|DCON|DOPT|DEQATN|DTABLE|DTPL|DSIZE|DLINK|DSCREEN"  # optimisation
    r"|RB[AE]|RROD|RSPLINE|RTRPLT|RJOINT|BAROR|BEAMOR"  # rigid links
    r"|C(ELAS|DAMP|MASS|ONM|BUSH|GAP|VISC|WELD|FAST))\w*"  # springs, dampers and masses
)


def read_nastran(path: Path) -> Elements:
    numbers, points, unused = [], [], set()
    listed: dict[tuple[str, int, bool], list[list[int]]] = defaultdict(list)
    for card, fields in _cards(read_text(path)):
        if card in _CELLS:
            row = _element(card, fields)
            listed[card, len(row), row[1] >= 0].append(row)
        elif card in ("GRID", "GRDSET"):
            if int(fields[1] or 0):
                raise InputError(
                    "its nodes are given in local coordinate systems. Export them in the basic one."
                )
            if card == "GRID":
                numbers.append(int(fields[0]))
                points.append([_real(field) for field in (*fields, "")[2:5]])
        elif card in ("SET", "SET1", "SET3", "SURF"):
            unused.add(card)
        elif card.isdecimal() and not any(map(str.isdecimal, fields)):
            continue  # Marc Mentat's thicknesses, on a card with no name
        elif not _HARMLESS.fullmatch(card):
            raise InputError(
                f"it has {card[:20]} cards, which are not read. Export one file of plain GRID "
                "and element cards; if these cards hold neither, delete them."
            )
    elements, properties = Elements(np.reshape(points, (-1, 3)), np.array(numbers, np.int64)), []
    if unused:
        elements.warnings.append(
            f"Its {min(unused)} cards are not used: the groups are the property numbers."
        )
    if any("X" in card for card, *_ in listed if card != "CHEXA"):
        elements.warnings.append(AXISYMMETRIC)
    for (card, width, has_property), rows in listed.items():
        table = np.array(rows, np.int64)
        order = GMSH_ORDER if width == 2 + 27 else EXODUS_ORDER  # only gmsh writes 27 nodes
        elements.add(_CELLS[card][0], table[:, 2:], table[:, 0], order)
        properties.append({"nastran:ref": table[:, 1]} if has_property else {})
    tag_by_cell_data(elements, properties)
    return elements


def _cards(text: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each card's name and its fields, with those of the lines that continue it."""
    text = re.sub(r"\$.*", "", text.upper().expandtabs(8))
    sections = re.split(r"(?m)^ *BEGIN\b.*", text)
    if len(sections) > 2:
        raise InputError(
            "it has several sections of bulk data, such as superelements, each with its own "
            "nodes. Export the model as one."
        )
    bulk, *after = re.split(r"(?m)^ *ENDDATA", sections[-1])
    if not after:
        raise damaged("it has no line ENDDATA")
    card, fields = "", []
    for line in filter(str.strip, bulk.split("\n")):
        is_free = "," in line[:10]
        head = (line.partition(",")[0] if is_free else line[:8]).strip()
        count = 4 if "*" in head else 8
        if is_free:  # a line may be of any length, and may end in a mark of continuation
            more = [field.strip() for field in line.split(",")[1:]]
            if re.match(r"[*A-Z]|\+(?!\d*\.)", more[-1]) or more[count:] == [""]:
                more.pop()
            more += [""] * (-len(more) % count)
        else:
            more = [line[at : at + 64 // count].strip() for at in range(8, 72, 64 // count)]
        if head[:1] in "+*":
            fields += more
        else:
            if card:
                yield card, fields
            card, fields = head.rstrip("* "), more
    if card:
        yield card, fields


def _element(card: str, fields: list[str]) -> list[int]:
    """Return the element's number, its property's or else -1, and its nodes'."""
    shape, most = _CELLS[card]
    if card == "CONROD":
        fields = [fields[0], "", *fields[1:]]
    nodes = [int(field or 0) for field in fields[2 : 2 + most]]
    if card == "CTRIAX6":  # its nodes go round the triangle
        nodes = nodes[::2] + nodes[1::2]
    while len(nodes) > SHAPES[shape].node_counts[0] and not nodes[-1]:
        nodes.pop()
    if 0 in nodes:
        raise InputError(f"its {card} {fields[0]} lacks a node. Mesh it all at one order.")
    return [int(fields[0]), int(fields[1] or -1), *nodes]


def _real(field: str) -> float:
    """Read a number such as 1.5, 1.5D-3 or 1.5-3. A blank is 0."""
    try:
        return float(field or 0)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(?=[+-])|D", "E", field))

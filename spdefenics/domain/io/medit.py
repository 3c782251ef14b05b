"""Medit's .mesh and .meshb. The elements' references are their groups."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from spdefenics.domain.io.cell_data import tag_by_cell_data
from spdefenics.domain.io.cell_types import SHAPES, shape_called
from spdefenics.domain.io.elements import Elements
from spdefenics.domain.io.parsing import damaged, parse_numbers, read_text, whole
from spdefenics.runtime.errors import InputError

_CELLS = re.compile("Edges|Triangles|Quadrilaterals|Tetrahedra|Prisms|Hexah?edra|Pyramids")
_BINARY_TYPES = {1: "f4 i4 i4", 2: "f8 i4 i4", 3: "f8 i8 i4", 4: "f8 i8 i8"}  # by the version
# Hints for a remesher, and data.
_HARMLESS = re.compile(
    r"MeshVersionFormatted|Identifier|Geometry|Corners|Ridges|BoundingBox|Time|Iterations|End|END"
    r"|(Required|Parallel|Normal|Tangent|SubDomainFrom|AngleOfCorner|I?SolAt|\w+OnGeometric)\w*"
)


def read_medit(path: Path) -> Elements:
    listed = list((_binary if path.suffix.lower() == ".meshb" else _text)(path))
    points = [rows[:, :-1] for keyword, rows in listed if keyword == "Vertices"]
    if len(points) != 1:
        raise damaged("it does not have one list of Vertices")
    elements, references = Elements(points[0], 1 + np.arange(len(points[0]))), []
    for keyword, rows in listed:
        if keyword != "Vertices" and len(rows):
            rows = whole(rows, keyword)
            elements.add(shape_called(keyword), rows[:, :-1], 1 + np.arange(len(rows)))
            references.append({"medit:ref": rows[:, -1]})
    tag_by_cell_data(elements, references)
    return elements


def _width(keyword: str, dim: int) -> int:
    """Return the length of a row, which ends in a reference; or 0 if the rows are of no use."""
    if _CELLS.fullmatch(keyword):
        return SHAPES[shape_called(keyword)].node_counts[0] + 1
    if keyword == "Vertices":
        if dim not in (2, 3):
            raise damaged("its Dimension is not 2 or 3")
        return dim + 1
    if not _HARMLESS.fullmatch(keyword):
        raise InputError(
            f"it has the keyword {keyword[:40]}, which is not read. Save it with first-order "
            "elements alone, or as .msh."
        )
    return 0


def _text(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    _, *parts = re.split(r"\b([A-Z][A-Za-z]\w*)", re.sub(r'#.*|"[^"]*"', "", read_text(path)))
    if parts[:1] != ["MeshVersionFormatted"]:
        raise InputError(
            "it has no MeshVersionFormatted, so it is not a Medit file. If it is MFEM's or "
            "Netgen's, export it from there as .vtk or .msh."
        )
    dim = 0
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        if keyword == "Dimension":
            dim = int(body)
        elif width := _width(keyword, dim):
            numbers = parse_numbers(body, keyword)
            if not len(numbers) or len(numbers) - 1 != numbers[0] * width:
                raise damaged(f"it does not hold the {keyword} that it announces")
            yield keyword, numbers[1:].reshape(-1, width)


def _binary(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    """meshio has the keywords' codes, but its reader skips the cells that it does not know."""
    from meshio.medit._medit_internal import medit_codes

    data, position, dim = path.read_bytes(), 4, 0
    order: Literal["little", "big"] = "little" if data[:1] == b"\1" else "big"
    if int.from_bytes(data[:4], order) != 1:
        raise InputError("it is not a binary Medit file. If it is text, name it .mesh.")

    def take(kind: str, count: int = 1) -> np.ndarray:
        nonlocal position
        values = np.frombuffer(data, np.dtype(kind).newbyteorder(order), count, position)
        position += values.nbytes
        return values

    real, offset, integer = _BINARY_TYPES[int(take("i4")[0])].split()
    while (keyword := medit_codes[take("i4")[0]][0].removeprefix("Gmf")) != "End":
        following = int(take(offset)[0])
        if keyword == "Dimension":
            dim = int(take("i4")[0])
        elif width := _width(keyword, dim):
            first = real if keyword == "Vertices" else integer
            rows = take(f"({width - 1},){first},{integer}", int(take(integer)[0]))
            yield keyword, np.column_stack([rows["f0"], rows["f1"]])
        else:
            position = max(position, following)

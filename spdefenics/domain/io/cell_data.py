"""Groups that come as an array of cell data, as in VTK, XDMF, Medit and Nastran files."""

import re

import numpy as np

from spdefenics.domain.io.elements import Elements
from spdefenics.domain.io.parsing import whole

_USUAL_TAGS = re.compile(
    r"gmsh:physical|medit:ref|nastran:ref|name_to_read|CellEntityIds|.*(tags?|markers?)"
    r"|(material|region|subdomain|boundar(y|ie))s?_?(ids?)?",
    re.IGNORECASE,
)
_NEVER_TAGS = re.compile(r"gmsh:(?!physical).*|vtk.*")
_MOST_TAGS = 10_000  # an array with more values than this holds data or identifiers


def tag_by_cell_data(elements: Elements, cell_data: list[dict[str, np.ndarray]]) -> None:
    """Take each dimension's groups from the one array of tags among its blocks' `cell_data`."""
    pairs = list(zip(elements.blocks, cell_data, strict=True))
    for dim in elements.dim - 1, elements.dim:
        alike = [(block, arrays) for block, arrays in pairs if block.dim == dim]
        names = {name for _, arrays in alike for name in arrays if _are_tags(name, arrays[name])}
        best = sorted(set(filter(_USUAL_TAGS.fullmatch, names)) or names)
        if len(best) > 1:
            elements.warnings.append(
                f"The arrays {' and '.join(map(repr, best))} could each hold the tags of its "
                f"{alike[0][0].shape} elements, so none is used. Save it with one of them."
            )
            continue
        for block, arrays in alike:
            if best and best[0] in arrays:
                elements.tag(block, whole(arrays[best[0]], best[0]))
        if best == ["gmsh:physical"]:  # gmsh gives 0 to an element that is in no group
            elements.groups.pop((dim, 0), None)


def _are_tags(name: str, values: np.ndarray) -> bool:
    is_integer = values.dtype.kind in "iu" or (
        bool(_USUAL_TAGS.fullmatch(name)) and (values == np.floor(values)).all()
    )
    return is_integer and not _NEVER_TAGS.fullmatch(name) and len(np.unique(values)) <= _MOST_TAGS

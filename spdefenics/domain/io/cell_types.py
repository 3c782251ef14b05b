"""The shapes of elements, and what each format calls them.

Every reader lists an element's nodes in VTK's order, which most formats share.
"""

from typing import NamedTuple


class _Shape(NamedTuple):
    dim: int
    node_counts: tuple[int, ...]  # at first order, and then at second
    gmsh: tuple[int, ...]
    xdmf: tuple[int, ...]  # in a mixed topology, for each node count
    vtk: tuple[int, ...]
    stems: str  # how its name starts in Exodus, Medit and XDMF


SHAPES = {
    "point": _Shape(0, (1,), (15,), (1,), (1,), "polyv sph cir"),
    "interval": _Shape(1, (2, 3), (1, 8), (2, 34), (3, 21, 68), "polyl edg bar bea tru rod"),
    "triangle": _Shape(2, (3, 6), (2, 9), (4, 36), (5, 22, 69), "tri"),
    "quadrilateral": _Shape(2, (4, 8, 9), (3, 16, 10), (5, 37, 35), (8, 9, 23, 28, 70), "qua she"),
    "tetrahedron": _Shape(3, (4, 10), (4, 11), (6, 38), (10, 24, 71), "tet"),
    "hexahedron": _Shape(3, (8, 20, 27), (5, 17, 12), (9, 48, 50), (11, 12, 25, 29, 72), "hex"),
    "prism": _Shape(3, (6,), (6,), (8,), (13,), "wed pri"),
    "pyramid": _Shape(3, (5,), (7,), (7,), (14,), "pyr"),
}
GMSH_SHAPES = {code: name for name, shape in SHAPES.items() for code in shape.gmsh}
VTK_SHAPES = {code: name for name, shape in SHAPES.items() for code in shape.vtk}
XDMF_TYPES = {
    code: (name, count)
    for name, shape in SHAPES.items()
    for code, count in zip(shape.xdmf, shape.node_counts, strict=True)
}

# For each node in VTK's order, its place in a format's own. An element of fewer nodes takes the
# start of the list.
type NodeOrder = dict[str, list[int]]
_GMSH_EDGES = [8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
GMSH_ORDER = {
    "tetrahedron": [*range(8), 9, 8],
    "hexahedron": [*range(8), *_GMSH_EDGES, 22, 23, 21, 24, 20, 25, 26],
}
ABAQUS_ORDER = {"hexahedron": [*range(20), 26, 24, 23, 25, 21, 22, 20]}
EXODUS_ORDER = {
    "hexahedron": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, *range(23, 27), 21, 22, 20]
}
VOXEL_ORDER = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


def shape_called(word: str) -> str:
    """Return the shape that a name such as HEX27 or Tetrahedra stands for, or else ""."""
    for name, shape in SHAPES.items():
        if word.lower().startswith(tuple(shape.stems.split())):
            return name
    return ""

"""Replace cells that cannot be solved on by ones that can."""

import basix
import numpy as np

from spdefenics.domain.grid import label_sets
from spdefenics.domain.io.elements import ElementBlock
from spdefenics.domain.reference import Floats, reference_cell
from spdefenics.runtime.errors import InputError

_INCOMPLETE = (("quadrilateral", 8), ("hexahedron", 20))


def completed(points: Floats, blocks: list[ElementBlock]) -> tuple[Floats, list[ElementBlock]]:
    """Add the centre nodes that 8-node quadrilaterals and 20-node hexahedra lack."""
    whole = [block for block in blocks if (block.shape, block.nodes.shape[1]) not in _INCOMPLETE]
    partial = [block for block in blocks if (block.shape, block.nodes.shape[1]) in _INCOMPLETE]
    if not partial:
        return points, blocks
    shape, nodes = partial[0].shape, np.concatenate([block.nodes for block in partial])
    kind, count = basix.CellType[shape], nodes.shape[1]
    lattice = reference_cell(shape, 2).nodes
    serendipity = basix.create_element(
        basix.ElementFamily.serendipity,
        kind,
        2,
        basix.LagrangeVariant.legendre,
        basix.DPCVariant.legendre,
    )
    table = np.asarray(serendipity.tabulate(0, lattice))[0, :, :, 0]
    weights = table[count:] @ np.linalg.inv(table[:count])
    centres = weights @ points[nodes]
    for entities in basix.topology(kind)[2:]:
        labels = label_sets(nodes[:, entities].reshape(-1, len(entities[0])))
        labels = labels.reshape(len(nodes), -1)
        added = np.empty((labels.max() + 1, points.shape[1]))
        added[labels], centres = centres[:, : len(entities)], centres[:, len(entities) :]
        nodes, points = np.hstack([nodes, len(points) + labels]), np.vstack([points, added])
    parts = np.split(nodes, np.cumsum([len(block.nodes) for block in partial])[:-1])
    return points, whole + [b._replace(nodes=part) for b, part in zip(partial, parts, strict=True)]


def simplices(block: ElementBlock) -> ElementBlock:
    """Split cells into triangles or tetrahedra, on the same nodes.

    Each cell is coned from its lowest-numbered vertex, and so is each face. A shared face is
    therefore cut the same way from both sides.
    """
    shape, nodes = block.shape, block.nodes
    if block.corners.shape[1] == block.dim + 1:
        return block
    if shape == "quadrilateral":
        pieces, shape = _triangles(nodes), "triangle"
    elif block.degree == 1:
        faces = [nodes[:, face] for face in basix.topology(basix.CellType[shape])[2]]
        bases = np.hstack([_triangles(f) if f.shape[1] == 4 else f[:, None] for f in faces])
        apex = np.broadcast_to(nodes.min(axis=1)[:, None, None], (*bases.shape[:2], 1))
        pieces, shape = np.concatenate([apex, bases], axis=2), "tetrahedron"
    else:
        raise InputError(
            "it mixes second-order hexahedra with other cells. "
            "Set Mesh.ElementOrder = 1, or mesh it with one type of cell."
        )
    # A repeated vertex marks a face at the apex, or the empty part of a collapsed cell.
    corners = np.sort(pieces[..., : block.dim + 1], axis=2)
    is_kept = (np.diff(corners, axis=2) > 0).all(axis=2)
    is_kept[~is_kept.any(axis=1), 0] = True  # a cell of no size is left for the check to name
    owners = np.nonzero(is_kept)[0]
    return ElementBlock(shape, pieces[is_kept], block.labels[owners], block.ids[owners])


def _triangles(quadrilaterals: np.ndarray) -> np.ndarray:
    """Return [quadrilateral, half, node], cut through the lowest-numbered vertex."""
    halves = np.array(
        [
            [[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]],  # cut from vertex 0 to 3
            [[0, 1, 2, 8, 5, 4], [1, 3, 2, 7, 8, 6]],  # cut from vertex 1 to 2
        ]
    )[..., : 3 if quadrilaterals.shape[1] == 4 else 6]
    cuts = np.array([0, 1, 1, 0])[quadrilaterals[:, :4].argmin(axis=1)]
    return quadrilaterals[np.arange(len(cuts))[:, None, None], halves[cuts]]

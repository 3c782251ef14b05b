"""Drive two fields with the same randomness, while each keeps exactly its own law.

The second field's normals are T z, where z holds the first field's and T Tᵀ = I.
"""

import basix
import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, Matrix
from spdefenics.fem.transfer import prolongation
from spdefenics.noise.fields import BasisField, Field, UntruncatedField
from spdefenics.runtime.parallel import on_root


def coupling(fine: Field, coarse: Field) -> list[Matrix]:
    """Collective. Return the factors of T, first applied first; z may be longer than `fine.size`.

    `coarse` is on the same mesh as `fine` or on its parent, and has a basis if `fine` has.
    """
    if coarse is fine:
        return []
    if isinstance(fine, BasisField):
        assert isinstance(coarse, BasisField)
        return [on_root(lambda: _nearest_rotation(fine, coarse))]
    factors: list[Matrix] = [] if coarse.space is fine.space else [_merge_children(fine)]
    if isinstance(coarse, BasisField):
        # The coefficients of the coarse white noise in the coarse basis.
        white = coarse.space.white
        factors += [white, np.ascontiguousarray((coarse.basis / np.sqrt(coarse.q)).T)]
    return factors


def _nearest_rotation(fine: BasisField, coarse: BasisField) -> Array:
    """Return the T that brings the two fields closest in L²: the polar factor of their overlap."""
    restricted = (prolongation(coarse.space, fine.space).T @ fine.space.mass) @ fine.basis
    overlap = np.zeros((coarse.size, max(coarse.size, fine.size)))
    overlap[:, : fine.size] = coarse.basis.T @ restricted
    left, _, right = np.linalg.svd(overlap, full_matrices=False)
    return left @ right


def _merge_children(fine: UntruncatedField) -> sparse.csr_array:
    """Return the T that restricts white noise from each cell's children to the cell.

    It is built on the reference cell, so it has orthonormal rows on curved cells too.
    """
    space, cut = fine.space, fine.space.domain.refinement
    assert cut is not None
    nodes = space.dofmap.shape[1]
    points, weights = map(
        np.asarray, basix.make_quadrature(space.element.cell_type, 2 * space.degree)
    )
    values = space.basis_at(points)
    root = np.linalg.cholesky(values.T @ (weights[:, None] * values))
    blocks = []
    for pattern in cut.patterns:
        parent = space.basis_at(space.vertex_weights(space.nodes) @ pattern)
        blocks.append(np.linalg.solve(root, parent.T @ root) / 2 ** (space.domain.dim / 2))
    order = np.argsort(cut.parent_cells, kind="stable")
    starts = np.arange(cut.parent.cells + 1) * 2**space.domain.dim
    shape = (nodes * cut.parent.cells, fine.size)
    merged = sparse.bsr_array((np.array(blocks)[cut.kinds[order]], order, starts), shape).tocsr()
    merged.data[abs(merged.data) < 1e-14] = 0
    merged.eliminate_zeros()
    return merged

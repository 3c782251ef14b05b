"""Drive two fields with the same randomness, while each keeps exactly its own law.

The second field's normals are T z, where z holds the first field's. T Tᵀ is the identity on all
that the second field reads, and among such T this one brings the two fields close.
"""

import basix
import numpy as np
from numpy.polynomial import Chebyshev
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

from spdefenics.blocks.block import Array, Matrix
from spdefenics.domain.domain import Refinement
from spdefenics.fem.space import Space
from spdefenics.fem.transfer import prolongation
from spdefenics.noise.conditional import ConditionalField
from spdefenics.noise.fields import BasisField, Field, WhiteBasedField
from spdefenics.runtime.errors import ComputationError
from spdefenics.runtime.parallel import on_root, together

MOST_DENSE = 300  # rows up to which an inverse root is cheaper dense than as a polynomial
_TOLERANCE = 1e-11


def coupling(fine: Field, coarse: Field) -> list[Matrix]:
    """Collective. Return the factors of T, first applied first; z may be longer than `fine.size`.

    `coarse` is the same noise, on the mesh of `fine` or on any that it was refined from. Either
    may be lumped, and either may be truncated.
    """
    if coarse is fine:
        return []
    if (factors := fine.exact_coupling(coarse)) is not None:
        return factors
    if isinstance(fine, BasisField | ConditionalField) and isinstance(coarse, BasisField):
        return [on_root(lambda: _nearest_rotation(fine, coarse))]
    with together():
        if isinstance(fine, WhiteBasedField) and not (fine.space.lumped or coarse.space.lumped):
            return _by_cells(fine.space, coarse)
        return _by_nodes(fine, coarse)


def _nearest_rotation(fine: BasisField | ConditionalField, coarse: BasisField) -> Array:
    """Return the T that brings the two fields closest in L²: the polar factor of their overlap."""
    restriction = prolongation(coarse.space, fine.space).T @ fine.space.mass
    if isinstance(fine, ConditionalField):
        return _polar(fine.shares_of(restriction.T @ coarse.basis).T)
    return _polar(coarse.basis.T @ (restriction @ fine.basis))


def _by_cells(fine: Space, coarse: Field) -> list[Matrix]:
    """With consistent masses, the fine white noise restricts to the coarse one exactly."""
    factors: list[Matrix] = []
    domain = fine.domain
    while domain is not coarse.space.domain:
        assert domain.refinement is not None
        factors.append(_merge_children(fine, domain.refinement))
        domain = domain.refinement.parent
    if isinstance(coarse, BasisField):
        factors += [coarse.space.white, np.ascontiguousarray(_modes(coarse).T)]
    return factors


def _by_nodes(fine: Field, coarse: Field) -> list[Matrix]:
    """Restrict the fine white-noise load, then mend its covariance by the least change.

    The restriction's covariance Pᵀ M P is not the coarse mass if either is lumped. Adding
    independent normals would make up the difference too, but at an error of order h, not h².
    """
    if isinstance(fine, BasisField):
        load = fine.space.mass @ _modes(fine)
    else:
        assert isinstance(fine, WhiteBasedField)
        load = fine.white
    restricted = prolongation(coarse.space, fine.space).T.tocsr() @ load
    if isinstance(coarse, BasisField):
        modes = _modes(coarse)
        covariance = modes.T @ (restricted @ restricted.T @ modes)
        return [restricted, _dense_inverse_root(covariance) @ modes.T]

    assert isinstance(coarse, WhiteBasedField)
    scale = sparse.diags_array(coarse.space.mass.diagonal() ** -0.5, format="csr")[coarse.free]
    overlap = scale @ restricted
    if isinstance(overlap, np.ndarray):
        factors: list[Matrix] = [_polar(overlap)]
    else:
        factors = [overlap, *_inverse_root(overlap @ overlap.T)]
    if not coarse.space.lumped:  # from a normal for each node to one for each node of each cell
        white = scale @ coarse.white
        factors += [*_inverse_root(white @ white.T), white.T.tocsr()]
    return factors


def _modes(field: BasisField) -> Array:
    return field.basis / np.sqrt(field.q)


def _polar(overlap: Array) -> Array:
    """Return the nearest matrix with orthonormal rows, which has more columns if it must."""
    padded = np.pad(overlap, [(0, 0), (0, max(0, len(overlap) - overlap.shape[1]))])
    left, _, right = np.linalg.svd(padded, full_matrices=False)
    return left @ right


def _dense_inverse_root(matrix: Array) -> Array:
    values, vectors = linalg.eigh(matrix)
    return (vectors / np.sqrt(values)) @ vectors.T


def _inverse_root(matrix: sparse.csr_array) -> list[Matrix]:
    """Return factors of matrix^(−1/2), for a scaled mass matrix: on any mesh its eigenvalues lie
    close together, so a short polynomial is exact to rounding."""
    size = matrix.shape[0]
    if size <= MOST_DENSE:
        return [_dense_inverse_root(matrix.toarray())]
    probe = np.random.default_rng(0).standard_normal(size)
    low, high = eigsh(matrix, 2, which="BE", v0=probe, tol=1e-3, return_eigenvectors=False)
    ends = 0.97 * min(low, high), 1.01 * max(low, high)
    decay = (np.sqrt(ends[1]) - np.sqrt(ends[0])) / (np.sqrt(ends[1]) + np.sqrt(ends[0]))
    degree = 2 * int(np.ceil(np.log(_TOLERANCE) / np.log(decay) / 2))
    roots = Chebyshev.interpolate(lambda x: x**-0.5, degree, ends).roots()

    # Each pair of conjugate roots is one real factor, scaled to be 1 at the spectrum's middle.
    middle, identity, square = sum(ends) / 2, sparse.eye_array(size), matrix @ matrix
    factors = [
        sparse.csr_array(square - 2 * z.real * matrix + abs(z) ** 2 * identity)
        / abs(middle - z) ** 2
        for z in roots[roots.imag > 0]
    ]
    factors[0] /= np.sqrt(middle)
    image = matrix @ probe
    for factor in 2 * factors:
        image = factor @ image
    if not abs(image - probe).max() < 1e-7:
        raise ComputationError(
            "The noise could not be coupled between two meshes. Improve the mesh's quality, or "
            "do without run.lumped and without bounds, which imply it."
        )
    return list(factors)


def _merge_children(space: Space, cut: Refinement) -> sparse.csr_array:
    """Return the T that restricts white noise from each cell's children to the cell.

    It is built on the reference cell, so it has orthonormal rows on curved cells too.
    """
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
    shape = (nodes * cut.parent.cells, nodes * len(order))
    merged = sparse.bsr_array((np.array(blocks)[cut.kinds[order]], order, starts), shape).tocsr()
    merged.data[abs(merged.data) < 1e-14] = 0
    merged.eliminate_zeros()
    return merged

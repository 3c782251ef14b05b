"""Assemble a bilinear form for a whole block, as the entries of one fixed pattern."""

import functools

import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, product
from spdefenics.blocks.kernel import Blocks, assembler
from spdefenics.blocks.panels import Matrices, new_values
from spdefenics.fem.layout import Prolongation


class Pattern:
    """The entries of the block between two unknowns, which `places` numbers from 1, row by row.

    A form is assembled on the fine mesh of `prolongation`, and the block is its Pᵀ A P.
    """

    def __init__(self, prolongation: Prolongation, row: str, column: str) -> None:
        self._space, trial = (prolongation.fine.spaces[name] for name in (row, column))
        self._is_square, matrices = self._space is trial, prolongation.matrices
        self._sides = [matrices[row], matrices[column]] if matrices else []
        self.places = self._fine = _numbered(self._space.incidence().T @ trial.incidence())
        if self._sides:
            self.places = _numbered(abs(self._sides[0]).T @ self._fine @ abs(self._sides[1]))
        by_cell = _positions(self._fine, self._space.dofmap[:, :, None], trial.dofmap[:, None, :])
        self._by_cell = by_cell.reshape(len(by_cell), -1).astype(np.int32)

    def assembler(
        self, form: ufl.Form, blocks: Blocks, width: int, sees_constants: bool
    ) -> tuple[Matrices, list[Operation]]:
        """Return a form's matrices, and what fills them in. A width of 1 serves all samples.

        Unless the form `sees_constants`, its rows add up to 0, however their entries are rounded.
        """
        entries, sums = (new_values(n, width) for n in (self.places.nnz, self.places.shape[0]))
        fine = new_values(self._fine.nnz, width) if self._sides else entries
        operations = assembler(form, blocks, fine, rows=self._by_cell)
        if fine is not entries:
            operations.append(_product(self._restriction, fine, entries))
        if sees_constants and self._is_square:
            ones = np.ones(len(entries)), self.places.data - 1, self.places.indptr
            operations.append(_product(sparse.csr_array(ones), entries, sums))
        return Matrices(self.places, entries, sums if self._is_square else None), operations

    @functools.cached_property
    def right_angles(self) -> NDArray[np.bool_]:
        """Marks the entries that diffusion with any scalar a leaves at 0: a grid's diagonals."""
        space, marks = self._space, np.zeros(self.places.nnz, bool)
        geometry, dim = space.mesh.geometry, space.domain.dim
        corners = geometry.x[geometry.dofmaps[0]]
        is_linear = self._is_square and corners.shape[1] == space.dofmap.shape[1] == dim + 1
        if is_linear and not self._sides:
            edges, steps = corners[:, 1:] - corners[:, :1], np.vstack([-np.ones(dim), np.eye(dim)])
            products = steps @ np.linalg.inv(edges @ edges.mT) @ steps.T  # of the basis' gradients
            sizes = np.sqrt(np.einsum("cii->ci", products))
            cosines = (products / sizes[:, :, None] / sizes[:, None]).reshape(self._by_cell.shape)
            marks[:] = True
            marks[self._by_cell[~(abs(cosines) < 1e-14)]] = False
        return marks

    @functools.cached_property
    def _restriction(self) -> sparse.csr_array:
        """Takes the entries of A to those of Pᵀ A P."""
        left, right = (P[i] for P, i in zip(self._sides, self._fine.tocoo().coords, strict=True))
        # Pair each entry in a row of `left` with each in the same row of `right`.
        first = left.tocoo()
        pairs = right[first.row].tocoo()
        coarse = _positions(self.places, first.col[pairs.row], pairs.col)
        weights = first.data[pairs.row] * pairs.data, (coarse, first.row[pairs.row])
        return sparse.csr_array(weights, (self.places.nnz, self._fine.nnz))


def _numbered(matrix: sparse.sparray) -> sparse.csr_array:
    rows = sparse.csr_array(matrix).sorted_indices()
    return sparse.csr_array((np.arange(1, rows.nnz + 1), rows.indices, rows.indptr), rows.shape)


def _positions(
    places: sparse.csr_array, rows: NDArray[np.int32], columns: NDArray[np.int32]
) -> NDArray[np.intp]:
    keys = np.ravel_multi_index(places.tocoo().coords, places.shape)
    return np.searchsorted(keys, np.ravel_multi_index((rows, columns), places.shape))


def _product(matrix: sparse.csr_array, x: Array, out: Array) -> Operation:
    return product(matrix, x, out) if x.shape[1] > 1 else lambda: np.copyto(out, matrix @ x)

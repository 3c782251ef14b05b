"""A large mesh's lowest modes, from a Krylov space that grows by whole blocks.

Krylov-Schur reads the factor and all its vectors again for each new one. Here a sweep solves for a
block, and orthogonalising is a product of matrices, whose rows the waiting ranks share. SLEPc
solves the problem that is projected on the space.
"""

from itertools import repeat

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse

from spdefenics.blocks.block import Array, new_block, product
from spdefenics.blocks.factor import Factor, Singular, ordered
from spdefenics.noise.bases import slepc, split
from spdefenics.runtime.crew import Crew

_WIDTH = 8  # the space holds no more copies of one eigenvalue than this
_ROWS = 2**13  # in a strip
_FEWEST_DOFS, _MOST_MODES = 30_000, 400  # otherwise Krylov-Schur, or slices, are as good
_MOST_RESTARTS = 30
_WORST_BLOCK = 1e-7  # the least ratio of squared lengths at which a block can be made orthonormal


def suits(size: int, wanted: int, dim: int) -> bool:
    """Say whether this method is the quickest. On a line, the spectrum is too steep for blocks."""
    return dim > 1 and size >= _FEWEST_DOFS and wanted <= _MOST_MODES


def lowest_pairs(
    left: sparse.csr_array, right: sparse.csr_array, wanted: int, dim: int
) -> slepc.Pairs | None:
    """Return `wanted` pairs of a pencil as in `slepc`, or None if it is too ill-conditioned.

    They are the lowest but for lost copies, which only a count of the eigenvalues can rule out.
    """
    size = left.shape[0]
    try:
        factor = Factor(left, ordered(left, np.arange(size, dtype=np.int32), dim))
    except Singular:
        return None
    kept = _whole_blocks(1.25 * wanted + _WIDTH)
    most = kept + _whole_blocks(max(wanted, 3 * _WIDTH))
    strips = [slice(first, min(first + _ROWS, size)) for first in range(0, size, _ROWS)]
    with Crew([_Strip(each.stop - each.start, most + _WIDTH) for each in strips]) as crew:
        space = _Space(crew, strips, factor, right)
        try:
            space.start()
            for _ in range(_MOST_RESTARTS):
                while len(space.projection) < most:
                    space.grow()
                    # A look costs the cube of the size, so a large space gets fewer.
                    to_go = (most - len(space.projection)) // _WIDTH
                    if len(space.projection) > kept and to_go % (1 + wanted // 64) == 0:
                        inverses, mixture, errors = space.ritz_pairs(kept)
                        if np.all(errors[:wanted] <= slepc.TOLERANCE * inverses[:wanted]):
                            return 1 / inverses[:wanted], space.last_vectors(mixture[:, :wanted])
                space.restart(inverses, mixture)
        except linalg.LinAlgError:
            pass
    return None


class _Space:
    """An M-orthonormal basis V and its next block Q, with K⁻¹M V = V `projection` + Q R (0 … I)."""

    def __init__(
        self, crew: "Crew[_Strip]", strips: list[slice], factor: Factor, mass: sparse.csr_array
    ) -> None:
        self._crew, self._strips = crew, strips
        self._q, self._w, self._weighted = (new_block(mass.shape[0], _WIDTH) for _ in range(3))
        self._weigh_q = product(mass, self._q, self._weighted)
        self._weigh_w = product(mass, self._w, self._weighted)
        self._solve = factor.sweep(self._w, self._w)
        self.projection, self._r = np.zeros((0, 0)), np.zeros((0, 0))

    def start(self) -> None:
        """Make the first Q. A solve takes the roughness out of it."""
        self._w[:] = np.random.default_rng(0).random(self._w.shape) - 0.5
        self._solve()
        self._next_block()

    def grow(self) -> None:
        """Move Q into the basis, and find the next."""
        self._weigh_q()
        self._w[:] = self._weighted
        self._solve()
        # Most of W lies along Q. With that gone, one pass over the basis is enough.
        own = self._weighted.T @ self._w
        for rows in self._strips:
            self._w[rows] -= self._q[rows] @ own
        column = self._next_block()
        column[-_WIDTH:] += own
        self.projection = np.pad(self.projection, (0, _WIDTH))
        self.projection[:, -_WIDTH:], self.projection[-_WIDTH:] = column, column.T

    def ritz_pairs(self, count: int) -> tuple[Array, Array, Array]:
        """Return the largest eigenvalues of K⁻¹M here, their vectors in V, and their residuals."""
        small = (self.projection + self.projection.T) / 2
        matrix = PETSc.Mat().createDense(small.shape, array=small, comm=PETSc.COMM_SELF)
        with split.destroying(matrix):
            values, mixture = slepc.dense([matrix])
        values, mixture = values[::-1][:count], np.ascontiguousarray(mixture[:, ::-1][:, :count])
        return values, mixture, np.linalg.norm(self._r @ mixture[-_WIDTH:], axis=0)

    def restart(self, values: Array, mixture: Array) -> None:
        """Shrink the basis to these eigenvectors."""
        self._crew.each(_Strip.shrink, repeat(mixture))
        self.projection = np.diag(values)

    def last_vectors(self, mixture: Array) -> Array:
        """Return V mixture, and give up the basis."""
        return np.hstack(self._crew.each(_Strip.dissolve, repeat(mixture))).T

    def _next_block(self) -> Array:
        """Make Q from what is new in W, and return W's coefficients in the basis."""
        self._weigh_w()
        shares = ([block[rows] for rows in self._strips] for block in (self._w, self._weighted))
        column = np.sum(self._crew.each(_Strip.overlaps, *shares), axis=0)
        gram = np.sum(self._crew.each(_Strip.subtract, repeat(column)), axis=0)
        squares = linalg.eigvalsh(np.nan_to_num(gram))
        if not squares[0] > _WORST_BLOCK * (squares[-1] + np.square(column).sum()):
            raise linalg.LinAlgError
        self._r = linalg.cholesky(gram)
        blocks = self._crew.each(_Strip.append, repeat(linalg.inv(self._r)))
        np.concatenate(blocks, out=self._q)
        return np.asarray(column)


class _Strip:
    """Some rows of V and Q, held as basis[vector, row]."""

    def __init__(self, rows: int, most: int) -> None:
        self._shape, self._count = (most, rows), 0

    def overlaps(self, w: Array, weighted: Array) -> Array:
        if not self._count:  # on the rank that keeps it
            self._basis = np.empty(self._shape)
        self._w, self._weighted = w, weighted
        return (weighted.T @ self._basis[: self._count].T).T  # BLAS is quicker this way round

    def subtract(self, column: Array) -> Array:
        self._w = self._w.T - column.T @ self._basis[: self._count]
        return self._w @ self._weighted  # what was taken off is M-orthogonal to what is left

    def append(self, scaling: Array) -> Array:
        block = self._basis[self._count : self._count + _WIDTH]
        self._count += _WIDTH
        return np.matmul(scaling.T, self._w, out=block).T

    def shrink(self, mixture: Array) -> None:
        old, new = mixture.shape
        self._basis[:new] = mixture.T @ self._basis[:old]
        self._basis[new : new + _WIDTH] = self._basis[old : old + _WIDTH]
        self._count = new + _WIDTH

    def dissolve(self, mixture: Array) -> Array:
        vectors = mixture.T @ self._basis[: len(mixture)]
        del self._basis
        return vectors


def _whole_blocks(vectors: float) -> int:
    return _WIDTH * int(np.ceil(vectors / _WIDTH))

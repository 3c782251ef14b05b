"""The matrices of one group of coupled unknowns, as the sum of constant and varying terms."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array, Operation
from spdefenics.blocks.factor import is_symmetric
from spdefenics.blocks.panels import Matrices, new_values, weighted_sum
from spdefenics.fem.admissible import Lanes
from spdefenics.fem.space import Space
from spdefenics.solvers.solver import Rows, VaryingEquations
from spdefenics.stepping.varying import Linear, Piece


class VaryingGroup:
    """The matrices on some rows that no others are coupled to.

    The equation in row i is that of row `source[i]`. `spare` marks entries to leave room for.
    """

    def __init__(
        self,
        left: Linear,
        rows: Rows,
        source: Rows,
        space: Space,
        spare: sparse.sparray | None = None,
    ) -> None:
        self.rows, size, dofs, self._team = rows, len(source), space.dofs, space.team
        lines = np.unique(source[rows] // dofs)
        self._frozen = {f: x for f, x in left.varying.items() if f.pieces[0].row in lines}
        self._summed: list[object] = []
        pieces = [(factor, piece) for factor, piece in left.pieces() if piece.row in lines]
        constant = left.constant.matrix[source[rows]].tocoo()
        constant.eliminate_zeros()
        constant_keys = source[rows][constant.row].astype(int) * size + constant.col

        # The entries are each varying block's whole pattern, and then any others.
        slabs = {(p.row, p.column): _keys(p, size) for _, p in pieces}
        slab_keys, others = np.concatenate(list(slabs.values())), [constant_keys]
        if spare is not None:
            others.append(source[spare.tocoo().row].astype(int) * size + spare.tocoo().col)
        keys = np.append(slab_keys, np.setdiff1d(np.concatenate(others), slab_keys))
        fixed = np.zeros(len(keys) + 1)  # the last stays 0
        by_key = np.argsort(keys)
        fixed[by_key[np.searchsorted(keys[by_key], constant_keys)]] = constant.data
        live = [_keys(each, size)[~each.vanishing] for _, each in pieces]
        kept = np.flatnonzero(np.isin(keys, np.concatenate([*live, *others])))
        numbered = kept + 1, np.divmod(keys[kept], size)
        places = _closed(sparse.csr_array(numbered, (size, size))[source], rows, len(fixed))

        width = max(each.matrices.entries.shape[1] for _, each in pieces)
        entries, sums = new_values(len(fixed), width), None
        self._operations: list[Operation] = []
        for index, (slab, own) in enumerate(slabs.items()):
            part = slice(index * len(own), (index + 1) * len(own))
            terms = [(x, p.matrices.entries) for x, p in pieces if (p.row, p.column) == slab]
            self._operations.append(weighted_sum(fixed[part], terms, entries[part]))
        rest = slice(len(slab_keys), None)
        self._operations.append(weighted_sum(fixed[rest], [], entries[rest]))
        # A row that holds several unknowns mixes their units, and its sum means nothing.
        self._unknowns, columns = size // dofs, np.unique(places.indices // dofs)
        if len(lines) == len(columns) == 1 and np.array_equal(source[rows], rows):
            sums, part = new_values(size, width), slice(lines[0] * dofs, (lines[0] + 1) * dofs)
            terms = [(x, p.matrices.row_sums) for x, p in pieces if p.matrices.row_sums is not None]
            self._operations.append(weighted_sum(left.constant.row_sums[part], terms, sums[part]))
        self.matrices = Matrices(places, entries, sums)
        self.symmetric = (
            sums is not None
            and all(each.symmetric for _, each in pieces)
            and is_symmetric(left.constant.matrix[rows][:, rows])
        )

    def equations(self, dim: int) -> VaryingEquations:
        """Return what a solver needs."""
        return VaryingEquations(self.matrices, self.rows, dim, self.symmetric, self._unknowns)

    def refresh(self, used: Lanes) -> None:
        """Bring the matrices up to date, and see that the samples `used` can use theirs."""
        for frozen in self._frozen:
            frozen.refresh()
            frozen.inspect(used)
        now = [used.tobytes(), *(each.version for each in self._frozen)]
        if self._team.any(now != self._summed):
            self._summed = now
            for operation in self._operations:
                operation()
            if not (used.all() or self.matrices.shared):
                self._set_identity(np.flatnonzero(~used))
            self.matrices.version += 1

    def _set_identity(self, lanes: NDArray[np.intp]) -> None:
        """Give samples that have failed a matrix that cannot stop the others."""
        matrices = self.matrices
        matrices.entries[:, lanes] = 0
        matrices.entries[np.ix_(matrices.places.diagonal()[self.rows] - 1, lanes)] = 1
        if matrices.row_sums is not None:
            matrices.row_sums[:, lanes] = 1


def pattern_of(left: Linear, size: int) -> sparse.csr_array:
    """Return a matrix with ones wherever some varying terms have entries."""
    keys = [_keys(piece, size) for _, piece in left.pieces()]
    places = np.divmod(np.concatenate([np.zeros(0, int), *keys]), size)
    return sparse.csr_array((np.ones(len(places[0])), places), (size, size))


def _keys(piece: Piece, size: int) -> Array:
    """Return row * size + column for each entry, in the matrix of all unknowns."""
    own, dofs = piece.matrices.places.tocoo(), piece.matrices.shape[0]
    return (own.row.astype(int) + piece.row * dofs) * size + own.col + piece.column * dofs


def _closed(places: sparse.csr_array, rows: Rows, zero: int) -> sparse.csr_array:
    """Return the pattern of `rows`, made symmetric among them with the entry `zero`."""
    keep = sparse.diags_array(np.bincount(rows, minlength=places.shape[0]), dtype=int)
    places = keep @ places
    wanted = (places + keep @ places.T + keep).astype(bool).astype(int)
    closed = sparse.csr_array(places + zero * (wanted - places.astype(bool).astype(int)))
    closed.eliminate_zeros()
    return closed.sorted_indices()

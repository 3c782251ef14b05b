"""The rows of a problem's unknowns on a mesh, and their transfer to a finer mesh."""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spdefenics.blocks.block import Array, Operation, new_block, product
from spdefenics.fem.space import Space
from spdefenics.fem.transfer import prolongation
from spdefenics.model.problem import Problem
from spdefenics.runtime.layout import Layout


class MeshLayout(Layout):
    """Gives each unknown its space, by name in `spaces`, and a row for each of that one's dofs.

    `space` has the run's degree, which no unknown exceeds, and sets the quadrature. Random fields
    live in the space `of_inputs`. Construction is collective on a shared mesh.
    """

    def __init__(self, problem: Problem, space: Space) -> None:
        degrees = {name: problem.degrees.get(name, space.degree) for name in problem.unknowns}
        self.spaces = {name: space.of_degree(degree) for name, degree in degrees.items()}
        self.space, self.of_inputs = space, self.spaces[problem.operator.name]
        sizes = {name: space.dofs for name, space in self.spaces.items()}
        ghosts = [ghosts for space in self.spaces.values() for ghosts in space.layout.ghosts]
        super().__init__(sizes, space.layout.team, ghosts)

    @property
    def nodes_across(self) -> float:
        """About how many nodes lie on a line through the whole mesh."""
        return float((self.total / len(self.names)) ** (1 / self.space.domain.dim))

    def components(self) -> NDArray[np.int32]:
        """Number the connected parts of the mesh, by row. A shared mesh counts as connected."""
        labels = np.zeros(self.size, np.int32)
        if not self.is_shared:
            by_dof = connected_components(self.space.neighbours, directed=False)[1]
            for name, part in self.split(labels).items():
                part[self.spaces[name].dofmap] = by_dof[self.space.dofmap[:, :1]]
        return labels

    def locate(self, row: int) -> tuple[str, Array]:
        """Return a row's unknown and its position."""
        name = self.names[self.unknown_of[row]]
        return name, self.spaces[name].coordinates[self.node_of[row]]


class Prolongation:
    """Writes the unknowns of a `coarse` layout in the basis of a `fine` one, and restricts loads.

    `matrices` has each unknown's P. It is empty if the two layouts share their mesh.
    """

    def __init__(self, coarse: MeshLayout, fine: MeshLayout) -> None:
        self.coarse, self.fine, matrix = coarse, fine, functools.cache(prolongation)
        names = () if coarse.space is fine.space else coarse.names
        self.matrices = {name: matrix(coarse.spaces[name], fine.spaces[name]) for name in names}

    def prolonged(self, name: str, block: Array) -> tuple[Array, list[Operation]]:
        """Return an unknown's block in the fine basis, and what brings that up to date."""
        if not self.matrices:
            return block, []
        fine = new_block(self.fine.sizes[name], block.shape[1])
        return fine, [product(self.matrices[name], block, fine)]

    def restricted[T: (Array, sparse.csr_array)](self, values: T, name: str | None = None) -> T:
        """Return Pᵀ b of a vector or Pᵀ A P of a matrix, on one unknown's rows or on all."""
        if not self.matrices:
            return values
        P = self.matrices[name] if name else sparse.block_diag([*self.matrices.values()], "csr")
        return P.T @ values if values.ndim == 1 else sparse.csr_array(P.T @ values @ P)

"""What a noise will take of the memory, said before any mesh is made."""

import math
from dataclasses import dataclass
from typing import Self

NORMAL = 100.0  # drawing one costs as much as this many multiply-adds


@dataclass(frozen=True)
class MeshSize:
    """The size of a space, known or foreseen, and the step on it."""

    dim: int
    degree: int
    cells: float
    dofs: float
    lumped: bool = False
    volume_by_step: float = 0.0  # the domain's volume times the step
    plain: bool = True
    share: float = 1.0  # of the whole mesh, which these cells and dofs are

    @property
    def whole_dofs(self) -> float:
        """The dofs of all the ranks that share the mesh."""
        return self.dofs / self.share

    @property
    def cell_nodes(self) -> float:
        """The nodes of all cells, each counted once for each of its cells."""
        return self.cells * math.comb(self.dim + self.degree, self.dim)

    @property
    def entries(self) -> float:
        """About how many entries a finite element matrix has."""
        return {1: 3, 2: 7, 3: 15}[self.dim] * self.degree * self.dofs


@dataclass(frozen=True, kw_only=True)
class Cost:
    """One field's memory.

    Attributes:
        shared: Bytes that a node holds once for all its ranks.
        held: Bytes that each rank holds.
        workspace: Bytes that rank 0 needs for a while, to build the field.
        normals: Random numbers for each sample of a block.
        rows: Other numbers for each sample, besides the increment itself.
        solvers: Sparse systems of the mesh's size that are solved at every step.
        solves_eigenproblem: Whether building it takes a sparse solver too.
    """

    shared: float = 0
    held: float = 0
    workspace: float = 0
    normals: float = 0
    rows: float = 0
    solvers: int = 0
    solves_eigenproblem: bool = False

    @classmethod
    def of_eigenbasis(cls, size: MeshSize, modes: float) -> Self:
        """Return the cost of finding and holding the operator's first eigenfunctions."""
        vectors = 6 * size.dofs if modes > size.dofs / 3 else 4 * modes + 40
        return cls(
            shared=8 * size.dofs * modes,
            workspace=8 * size.dofs * vectors,
            normals=modes,
            solves_eigenproblem=True,
        )

"""What every linear solver is given, and what it offers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.blocks.panels import Matrices
from spdefenics.runtime.errors import ComputationError

type Rows = NDArray[np.int32]
type Options = Mapping[str, str | None]  # PETSc's, without their dash
type Solve = Callable[[int], None]  # takes the number of samples in use


@dataclass(frozen=True)
class Equations:
    """`matrix[rows, rows]` for each of `groups`, which the matrix does not couple.

    The rows are those of so many `unknowns`, one after the other. `row_sums` are the rows' true
    sums over their own unknown's columns. `dim` is the mesh's dimension.
    """

    matrix: sparse.csr_array
    row_sums: Array
    groups: Sequence[Rows]
    dim: int
    unknowns: int = 1

    @property
    def dofs(self) -> int:
        """The rows of one unknown."""
        return len(self.row_sums) // self.unknowns

    @property
    def coupled(self) -> bool:
        """Whether a group holds several unknowns."""
        return any(np.ptp(rows // self.dofs) for rows in self.groups)

    def sums_within(self, rows: Rows, weights: Array | float = 1.0) -> Array:
        """Return the true `matrix[rows, rows] @ weights`, for one weight in each unknown."""
        inside = np.zeros(len(self.row_sums))
        inside[rows] = weights
        within, cross = own_and_cross(self.matrix, self.dofs)
        return (inside * (self.row_sums - within @ (1.0 * (inside == 0))) + cross @ inside)[rows]


def own_and_cross(matrix: sparse.csr_array, dofs: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Split a matrix into the entries within an unknown, and those between two."""
    if matrix.shape[0] == dofs:
        return matrix, sparse.csr_array(matrix.shape)
    entries = matrix.tocoo()
    within = entries.row // dofs == entries.col // dofs
    diagonal, cross = (
        sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), matrix.shape)
        for kept in (within, ~within)
    )
    return diagonal, cross


@dataclass(frozen=True)
class VaryingEquations:
    """`matrices[rows, rows]`, whose numbers change between solves, and perhaps between samples.

    The pattern of that part is symmetric. If `symmetric`, so are the numbers.
    """

    matrices: Matrices
    rows: Rows
    dim: int
    symmetric: bool
    unknowns: int = 1

    @property
    def dofs(self) -> int:
        """The rows of one unknown."""
        return self.matrices.shape[0] // self.unknowns


class Solver(Protocol):
    """Holds what the solves with one matrix share: a factorisation or a preconditioner."""

    def bind(self, rhs: Array, out: Array) -> Solve:
        """Bind the solve on the groups' rows. It uses up `rhs`, and leaves `out`'s other rows."""


class SolveFailed(Exception):
    """A sample of the block has no solution.

    `reason` is None if it is not finite; `row` is then where that began, if it is known. An
    iteration that fails explains itself in `advice`.
    """

    def __init__(
        self,
        lane: int,
        reason: str | None = None,
        row: int | None = None,
        advice: str | None = None,
    ) -> None:
        self.lane, self.reason, self.row, self.advice = lane, reason, row, advice


class Inadmissible(SolveFailed):
    """A coefficient has left the range in which the equation makes sense. `advice` says how."""


def lost_to_rounding(error: float, remedy: str) -> ComputationError:
    """Return the error for a matrix that double precision cannot solve."""
    outcome = f"is off by {error:.1g} of its size" if error < 1 else "fails"
    return ComputationError(
        f"Rounding spoils the matrix of a step: a trial solve {outcome}. That happens where k a/h² "
        f"or the contrast in a is huge, cells are very flat, or k c is near -1. {remedy}"
    )

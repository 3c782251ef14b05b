"""What every linear solver is given, and what it offers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.blocks.block import Rows as Rows
from spdefenics.blocks.panels import Matrices
from spdefenics.runtime.errors import ComputationError
from spdefenics.runtime.layout import Layout

type Options = Mapping[str, str | None]  # PETSc's, without their dash
type Solve = Callable[[int], None]  # takes the number of samples in use


@dataclass(frozen=True)
class Equations:
    """`matrix[rows, rows]` for each of `groups`, which the matrix does not couple.

    `row_sums` are the rows' true sums over their own unknown's columns. `dim` is the mesh's
    dimension. If `layout` is shared between ranks, the matrix is one rank's share.
    """

    matrix: sparse.csr_array
    row_sums: Array
    groups: Sequence[Rows]
    dim: int
    layout: Layout

    @classmethod
    def of_matrix(
        cls, matrix: sparse.csr_array, rows: Rows, dim: int, layout: Layout | None = None
    ) -> Self:
        """Return the equations of one unknown, whose matrix has rows that do not nearly cancel."""
        return cls(matrix, matrix.sum(axis=1), [rows], dim, layout or Layout(matrix.shape[0]))

    def sums_within(self, rows: Rows, weights: Array | float = 1.0) -> Array:
        """Return the true `matrix[rows, rows] @ weights`, for one weight in each unknown."""
        inside = np.zeros(len(self.row_sums))
        inside[rows] = weights
        within, cross = self.layout.within_and_between(self.matrix)
        return (inside * (self.row_sums - within @ (1.0 * (inside == 0))) + cross @ inside)[rows]


@dataclass(frozen=True)
class VaryingEquations:
    """`matrices[rows, rows]`, whose numbers change between solves, and perhaps between samples.

    The pattern of that part is symmetric. If `symmetric`, so are the numbers. If `lenient`, an
    iteration will correct the solution: a few digits will do, and a sample with none gets NaN.
    """

    matrices: Matrices
    rows: Rows
    dim: int
    symmetric: bool
    layout: Layout
    lenient: bool = False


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

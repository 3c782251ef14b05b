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

    `row_sums` are the whole rows' true sums. `dim` is the mesh's dimension. `coupled` says whether
    a group holds several unknowns.
    """

    matrix: sparse.csr_array
    row_sums: Array
    groups: Sequence[Rows]
    dim: int
    coupled: bool = False

    def sums_within(self, rows: Rows) -> Array:
        """Return the true row sums of `matrix[rows, rows]`."""
        outside = np.ones(len(self.row_sums))
        outside[rows] = 0
        return (self.row_sums - self.matrix @ outside)[rows]


@dataclass(frozen=True)
class VaryingEquations:
    """`matrices[rows, rows]`, whose numbers change between solves, and perhaps between samples.

    The pattern of that part is symmetric. If `symmetric`, so are the numbers.
    """

    matrices: Matrices
    rows: Rows
    dim: int
    symmetric: bool


class Solver(Protocol):
    """Holds what the solves with one matrix share: a factorisation or a preconditioner."""

    def bind(self, rhs: Array, out: Array) -> Solve:
        """Bind the solve on the groups' rows. It uses up `rhs`.

        A solver of `Equations` may zero the rest of `out`; one of `VaryingEquations` does not.
        """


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
    found = f"is off by {error:.1g} of its size" if error < 1 else "fails"
    return ComputationError(
        f"Rounding spoils the matrix of a step: a trial solve {found}. That happens where k a/h² "
        f"or the contrast in a is huge, cells are very flat, or k c is near -1. {remedy}"
    )

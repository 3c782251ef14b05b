"""What iterative solvers add to a run's needs, as measured with PETSc's smoothed aggregation."""

from dataclasses import dataclass

from spdefenics.solvers.ksp import part_width

_HELD, _BUILDING = 60, 60  # bytes for each entry of a matrix: a hierarchy's, and more for a while
_CG, _BICGSTAB, _GMRES = 6, 10, 36  # blocks to work in
_FILL = {1: 1, 2: 3, 3: 10}  # of incomplete factors
_ITERATIONS = 20


@dataclass(frozen=True)
class Multigrid:
    """The solvers of one run.

    Attributes:
        dim: The mesh's dimension.
        row: The entries in a row of one unknown's matrix.
        systems: The dofs of each system that is solved.
        at_once: The rows of the largest solves, for which there are blocks to work in.
        symmetric: Whether all matrices are.
        coupled: How many unknowns one matrix couples, or 0.
    """

    dim: int
    row: float
    systems: list[float]
    at_once: float
    symmetric: bool
    coupled: int

    @property
    def held(self) -> float:
        """The bytes of the hierarchies, or of coupled unknowns' incomplete factors."""
        return _HELD * self.row * sum(self.systems) + self._incomplete

    @property
    def _incomplete(self) -> float:
        return 12 * _FILL[self.dim] * self.row * self.coupled**2 * max(self.systems)

    @property
    def building(self) -> float:
        """The bytes that are needed besides, before any block is touched."""
        return _BUILDING * self.row * self.at_once + 4 * self._incomplete

    def blocks(self, width: int) -> float:
        """Return the bytes that the iterations work in."""
        count = _BICGSTAB if self.coupled else _CG if self.symmetric else _GMRES
        return 8 * count * min(width, part_width(self.at_once)) * self.at_once


def solve_work(entries: float, dofs: float) -> float:
    """Return about how many multiply-adds a solve takes, each iteration with one V-cycle."""
    return _ITERATIONS * (3.8 * entries + 10 * dofs)

"""What an operator that depends on t, on the unknowns or on the sample adds to a run's needs."""

from dataclasses import dataclass
from typing import Self

from spdefenics.blocks.block import LANES
from spdefenics.model.placeholders import Reads
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR

_CACHE = 8e6  # bytes: a block's own factors are read in every step, and should stay this near
_SHARING_WIDTH = 128  # samples, over which a step's one factorisation is hardly felt


@dataclass(frozen=True)
class Varying:
    """How a problem's matrices change. The methods take the sizes of one unknown's on one mesh:
    the `entries` of its matrix, and those of its Cholesky `factor`.

    Attributes:
        terms: How many coefficients of linear terms vary.
        triangles: Their factors' size, in units of `factor`.
        by_sample: Whether each sample has a matrix of its own.
        by_step: Whether each step has.
    """

    terms: int
    triangles: int
    by_sample: bool
    by_step: bool

    @classmethod
    def of(cls, problem: Problem) -> Self:
        terms, triangles, reads = 0, 0, Reads()
        for equation in problem.equations.values():
            if varying := [t.reads for t in equation.terms if t.role in LINEAR and t.reads.varies]:
                coupled = len(equation.coupled_with)
                terms += min(len(varying), 3) + coupled  # regions share a matrix
                reads |= Reads.union(varying)
                triangles += 2 * (1 + coupled) ** 2 if coupled else 1 + bool(equation.letters("b"))
        return cls(terms, triangles, bool(reads.names), bool(reads.unknowns) or reads.t)

    def held(self, entries: float) -> float:
        """Return the bytes of its patterns and shared matrices."""
        return (60 + 16 * self.terms) * entries if self.terms else 0

    def lane(self, entries: float, factor: float, direct: bool) -> float:
        """Return the bytes for each sample of a block."""
        solvers = 8 * self.triangles * factor if direct else 70 * entries
        return 8 * (self.terms + 1) * entries + solvers if self.by_sample else 0

    def best_width(self, usual: int, entries: float, factor: float) -> int:
        """Return the best block width, given that for a constant operator."""
        if self.terms and not self.by_sample:
            return max(usual, _SHARING_WIDTH if entries < 2e5 else 0)
        while usual > LANES and usual * self.lane(entries, factor, True) > _CACHE:
            usual //= 2
        return usual

    def work(self, entries: float, factor: float, dofs: float, steps: int) -> float:
        """Return the multiply-adds of one sample's assemblies and factorisations."""
        once = 30 * self.terms * entries + self.triangles * factor**2 / dofs
        return once * (steps if self.by_step else 1) / (1 if self.by_sample else _SHARING_WIDTH)

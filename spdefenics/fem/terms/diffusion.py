"""The symmetric part of the operator, whose eigenfunctions are the noise's basis."""

from dataclasses import dataclass
from typing import ClassVar

import ufl

from spdefenics.fem.admissible import Requirement, is_never_negative
from spdefenics.fem.quadrature import dx_for
from spdefenics.fem.space import integrate
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.piecewise import OverCells, OverFacets
from spdefenics.fem.terms.term import Role


@dataclass(frozen=True)
class Diffusion(OverCells):
    """(a grad w, grad v); `laplacian` takes a = 1."""

    laplacian: bool = False
    role: ClassVar[Role] = "stiffness"

    @property
    def key(self) -> str:
        return self.piece.a.key

    def form(self, s: Symbols) -> ufl.Form:
        a, cells = (
            ufl.as_ufl(1) if self.laplacian else s(self.piece.a),
            self.piece.cells(s.space.domain),
        )
        dx = dx_for(s.space, cells, a) if self.laplacian else self._dx(s)
        if (
            not self.laplacian
            and self._is_nonlinear(s)
            and not (a.ufl_shape or is_never_negative(a))
        ):
            a = ufl.max_value(a, 0)  # the requirement lets it undershoot
        return integrate((ufl.dot(a * ufl.grad(s.w[self.unknown]), ufl.grad(s.v)), dx))

    def requirement(self, s: Symbols) -> Requirement | None:
        a, cells = s(self.piece.a), self.piece.cells(s.space.domain)
        if is_never_negative(a):
            return None
        dx, nonlinear = self._dx(s), self._is_nonlinear(s)
        return Requirement.semi_definite(s.space.tangential(a), dx, cells, nonlinear=nonlinear)

    def _dx(self, s: Symbols) -> ufl.Measure:
        """An a that reads a field of the mesh is known no better than f is, and gets its rule."""
        cells = self.piece.cells(s.space.domain)
        if self.piece.a.uses.isdisjoint([*s.u, *s.problem.random_fields]):
            return dx_for(s.space, cells, s(self.piece.a))
        return s.space.dx(cells)

    def _is_nonlinear(self, s: Symbols) -> bool:
        return not self.piece.a.uses.isdisjoint(s.u)


class Robin(OverFacets):
    """<robin w, v>."""

    role: Role = "stiffness"

    @property
    def key(self) -> str:
        return self.condition.robin.key

    def form(self, s: Symbols) -> ufl.Form:
        return self.tested(s, s(self.condition.robin) * s.w[self.unknown])

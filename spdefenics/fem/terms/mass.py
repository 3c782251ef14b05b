"""The term under the time derivative."""

import numpy as np
import ufl
from dolfinx import fem

from spdefenics.blocks.compiler import compile_form
from spdefenics.fem.admissible import Requirement
from spdefenics.fem.forms import Forms
from spdefenics.fem.quadrature import lumpable
from spdefenics.fem.space import integrate
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.piecewise import OverCells
from spdefenics.fem.terms.term import Role
from spdefenics.runtime.errors import InputError


class Mass(OverCells):
    """(m w, v)."""

    role: Role = "mass"

    @property
    def key(self) -> str:
        return self.piece.m.key if self.piece.m else "equation"

    def form(self, s: Symbols) -> ufl.Form:
        w = s.w[self.unknown]
        return self.tested(s, s(self.piece.m) * w if self.piece.m else w)

    def requirement(self, s: Symbols) -> Requirement | None:
        return self.positive(s, self.piece.m)


def require_capacity(forms: Forms) -> None:
    """Refuse an m that is not positive wherever the mass is integrated, unless it varies."""
    space = forms.space
    for piece, cells in forms.pieces():
        if (m := forms.equation.capacity(piece)) is None or not m.uses or m.varies:
            continue
        value = Symbols(forms.symbols.problem, space)(m)
        cellwise = fem.functionspace(space.mesh, ("DG", 0))
        tested = ufl.conditional(ufl.gt(value, 0), 0.0, 1.0) * ufl.TestFunction(cellwise)
        form = compile_form(integrate((tested, lumpable(space, space.dx(cells)))))
        if (unfit := fem.assemble_vector(form).array[cellwise.dofmap.list[:, 0]] != 0).any():
            centre = space.coordinates[space.dofmap[unfit.argmax()]].mean(axis=0)
            raise InputError(
                f"{m.key}: the factor of d{forms.equation.name} is not positive in "
                f"{np.count_nonzero(unfit)} of the cells, as near "
                f"({', '.join(f'{x:.3g}' for x in centre)}). Make it positive at every point."
            )

"""Cell by cell: is a positive definite, and how strong are convection and reaction?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from spdefenics.blocks.block import Array
from spdefenics.blocks.compiler import compile_form
from spdefenics.fem.forms import Forms
from spdefenics.fem.quadrature import dx_for
from spdefenics.fem.space import Space, integrate
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True)
class Survey:
    """Each cell's size, and its means of |b|, b.a⁻¹b and c."""

    size: Array
    speed: Array
    drift: Array
    reaction: Array

    @property
    def peclet(self) -> Array:
        """|b| h / 2a, with a taken along b."""
        return self.size * self.drift / (2 * np.where(self.speed > 0, self.speed, 1))

    @property
    def tau(self) -> Array:
        """SUPG's weight h/2|b| (coth Pe − 1/Pe), which is nodally exact in 1D."""
        peclet = np.maximum(self.peclet, 1e-4)
        upwinding = np.where(self.speed > 0, 1 / np.tanh(peclet) - 1 / peclet, 0)
        return upwinding * self.size / (2 * np.where(self.speed > 0, self.speed, 1))

    @property
    def explicit_step_limit(self) -> float:
        """The step below which explicit b and c are certainly stable: min(2a/|b|², 2/c)."""
        rate = max(self.drift.max(), self.reaction.max())
        return 2 / rate if rate > 0 else np.inf


def cell_sizes(space: Space) -> Array:
    """Return each cell's h: its diameter over the degree."""
    cells = np.arange(space.domain.cells, dtype=np.int32)
    return np.asarray(space.mesh.h(space.domain.dim, cells) / space.degree)


def survey(forms: Forms) -> Survey:
    """Measure the coefficients, and refuse an a that is not symmetric positive definite."""
    space, diffusive = forms.space, forms.equation.diffusive
    dim, cells = space.domain.dim, np.arange(space.domain.cells, dtype=np.int32)
    size = cell_sizes(space)
    if all(p.b.is_zero and p.c.is_zero and not p.a.uses for p in forms.equation.pieces):
        return Survey(size, *np.zeros((3, len(cells))))

    cellwise = fem.functionspace(space.mesh, ("DG", 0, (5,)))
    test, terms = ufl.TestFunction(cellwise), []
    for piece, where in forms.pieces():
        a, b, c = (space.tangential(forms.symbols(each)) for each in (piece.a, piece.b, piece.c))
        a = a * ufl.Identity(dim) if a.ufl_shape == () else a
        unfit, drift = (_unfit(a), ufl.dot(b, ufl.inv(a) * b)) if diffusive else (0, 0)
        # What varies is judged along the paths, not here at t = 0 and u = 0.
        unfit, drift = 0 if piece.a.varies else unfit, 0 if piece.flow_varies else drift
        b = b if piece.b.uses.isdisjoint(forms.symbols.u) else ufl.zero(b.ufl_shape)
        c = 0 if piece.c.varies else c
        means = ufl.as_vector([1, unfit, ufl.sqrt(ufl.dot(b, b)), drift, c])
        terms.append((ufl.dot(means, test), dx_for(space, where, a)))
    sums = fem.assemble_vector(compile_form(integrate(*terms))).array.reshape(-1, 5)
    volume, unfit, speed, drift, reaction = sums[cellwise.dofmap.list[:, 0]].T

    for piece, where in forms.pieces():
        if len(bad := where[unfit[where] != 0]):
            centre = space.domain.cell_points(space.nodes, bad[:1])[0].mean(axis=0)
            raise InputError(
                f"{piece.a.key} is not symmetric positive definite in {len(bad)} of the cells, as "
                f"near ({', '.join(f'{x:.3g}' for x in centre)}). Give a positive number, or a "
                "symmetric matrix with positive eigenvalues, at every point."
            )
    if not diffusive:
        drift = np.where(speed > 0, np.inf, 0)
        for piece, where in forms.pieces():
            drift[where] = 0 if piece.flow_varies else drift[where]
    return Survey(size, speed / volume, drift / volume, reaction / volume)


def _unfit(a: Any) -> Any:
    """Return 0 where `a` is symmetric with positive leading minors, else 1 (for NaN too)."""
    fit = ufl.as_ufl(1)
    for n in range(1, a.ufl_shape[0] + 1):
        minor = ufl.det(ufl.as_matrix([[a[i, j] for j in range(n)] for i in range(n)]))
        fit *= ufl.conditional(ufl.gt(minor, 0), 1, 0)
        for j in range(n - 1):
            skew = abs(a[n - 1, j] - a[j, n - 1])
            fit *= ufl.conditional(ufl.le(skew, 1e-12 * abs(ufl.tr(a))), 1, 0)
    return 1 - fit

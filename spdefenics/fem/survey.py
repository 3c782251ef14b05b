"""Cell by cell: is a positive definite, and how strong are convection and reaction?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from spdefenics.blocks.block import Array
from spdefenics.blocks.compiler import compile_form
from spdefenics.fem.forms import Forms
from spdefenics.fem.space import Space, integrate, polynomial_degree
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.placeholders import absolute
from spdefenics.model.terms import Label
from spdefenics.runtime.errors import InputError

_OPERATOR: tuple[Label, ...] = ("a", "b", "c")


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
    space, equation = forms.space, forms.equation
    dim, size = space.domain.dim, cell_sizes(space)
    if not equation.letters("b", "c") and not any(a.reads for a in equation.letters("a")):
        return Survey(size, *np.zeros((3, len(size))))

    def bound(coefficient: Coefficient) -> Any:
        return space.tangential(forms.symbols(coefficient))

    cellwise = fem.functionspace(space.mesh, ("DG", 0, (5,)))
    test, terms = ufl.TestFunction(cellwise), []
    # What varies is judged along the paths, not here at t = 0 and u = 0.
    for region, cells in forms.regions():
        a, b, c = (equation.letter(label, region.part) for label in _OPERATOR)
        matrix = bound(a) if a else ufl.zero()
        matrix = matrix if matrix.ufl_shape else matrix * ufl.Identity(dim)
        unfit = _unfit(matrix) if a and not a.reads.varies else 0
        flow = bound(b) if b and not b.reads.unknowns else ufl.zero((dim,))
        is_steady = a and not equation.flow_varies(region.part)
        drift = ufl.dot(flow, ufl.inv(matrix) * flow) if is_steady else 0
        reaction = bound(c) if c and not c.reads.varies else 0
        means = ufl.as_vector([1, unfit, ufl.sqrt(ufl.dot(flow, flow)), drift, reaction])
        degree = space.quadrature_degree + min(polynomial_degree(matrix), 4)
        terms.append((ufl.dot(means, test), space.dx(cells, degree)))
    sums = fem.assemble_vector(compile_form(integrate(*terms))).array.reshape(-1, 5)
    volume, unfit, speed, drift, reaction = sums[cellwise.dofmap.list[:, 0]].T

    for region, cells in forms.regions():
        a = equation.letter("a", region.part)
        if a and len(bad := cells[unfit[cells] != 0]):
            centre = space.domain.cell_points(space.nodes, bad[:1])[0].mean(axis=0)
            raise InputError(
                f"{a.key} is not symmetric positive definite in {len(bad)} of the cells, as "
                f"near ({', '.join(f'{x:.3g}' for x in centre)}). Give a positive number, or a "
                "symmetric matrix with positive eigenvalues, at every point."
            )
        if not (a or equation.flow_varies(region.part)):
            drift[cells] = np.where(speed[cells] > 0, np.inf, 0)
    return Survey(size, speed / volume, drift / volume, reaction / volume)


def _unfit(a: Any) -> Any:
    """Return 0 where `a` is symmetric with positive leading minors, else 1 (for NaN too)."""
    fit = ufl.as_ufl(1)
    for n in range(1, a.ufl_shape[0] + 1):
        minor = ufl.det(ufl.as_matrix([[a[i, j] for j in range(n)] for i in range(n)]))
        fit *= ufl.conditional(ufl.gt(minor, 0), 1, 0)
        for j in range(n - 1):
            skew = absolute(a[n - 1, j] - a[j, n - 1])
            fit *= ufl.conditional(ufl.le(skew, 1e-12 * absolute(ufl.tr(a))), 1, 0)
    return 1 - fit

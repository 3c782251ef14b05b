"""The equation in UFL: the only statement of its mathematics."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.corealg.traversal import unique_pre_traversal

from spdefenics.blocks.block import Array
from spdefenics.fem.space import Indices, Space, integrate, is_zero, polynomial_degree
from spdefenics.fem.symbols import Symbols
from spdefenics.model.equation import Equation, Piece
from spdefenics.model.problem import Problem
from spdefenics.runtime.errors import InputError

# By dimension: rules of about 100 to 250 points, for a u0 that jumps inside a cell.
ROUGH_DEGREE = {1: 499, 2: 30, 3: 11}


class Forms:
    """The forms of one unknown. With M, K and C from `mass`, `stiffness` and `transport`,
    implicit Euler is (M + kK + kC) Uⁿ = load(Uⁿ⁻¹, ΔWⁿ).

    `tau` holds SUPG's weight for each cell. `noise_variance` is Σ qⱼ eⱼ(x)², if that is known.
    """

    def __init__(
        self,
        equation: Equation,
        symbols: Symbols,
        *,
        step: float = 0.0,
        taming: bool = False,
        tau: Array | None = None,
        noise_variance: fem.Function | None = None,
    ) -> None:
        self.equation, self.symbols, self.space = equation, symbols, symbols.space
        self.k = fem.Constant(self.space.mesh, step)
        self.dW = fem.Function(self.space.V)
        self._taming, self._noise_variance = taming, noise_variance
        self._w, self._v = ufl.TrialFunction(self.space.V), ufl.TestFunction(self.space.V)
        self._tau = None
        if tau is not None:
            cellwise = fem.functionspace(self.space.mesh, ("DG", 0))
            self._tau = fem.Function(cellwise)
            self._tau.x.array[cellwise.dofmap.list[:, 0]] = tau

    def pieces(self) -> Iterator[tuple[Piece, Indices]]:
        """Yield each region's coefficients with its cells."""
        for piece in self.equation.pieces:
            yield piece, piece.cells(self.space.domain)

    @functools.cached_property
    def free(self) -> Indices:
        """The dofs without Dirichlet data."""
        is_free = np.ones(self.space.dofs, bool)
        for condition in self.equation.conditions:
            if condition.dirichlet is not None:
                is_free[self.space.facet_dofs(condition.facets(self.space.domain))] = False
        return np.flatnonzero(is_free).astype(np.int32)

    def mass(self) -> sparse.csr_array:
        """Assemble (w, v), by the load's own rule so that a steady state stays steady."""
        if self._tau is None:
            return self.space.mass
        terms = [(self._w * self._test(p), self.space.dx(cells)) for p, cells in self.pieces()]
        return self._matrix("b", terms)

    def stiffness(self, *, laplacian: bool = False) -> sparse.csr_array:
        """Assemble (a grad w, grad v) + <robin w, v>; `laplacian` takes a = 1."""
        w, v, terms = self._w, self._v, []
        for piece, cells in self.pieces():
            a = 1 if laplacian else self.symbols(piece.a)
            if not is_zero(a):
                terms.append((ufl.dot(a * ufl.grad(w), ufl.grad(v)), self.dx_for(cells, a)))
        for condition in self.equation.conditions:
            if not condition.robin.is_zero:
                ds = self.space.ds(condition.facets(self.space.domain))
                terms.append((self.symbols(condition.robin) * w * v, ds))
        return self._matrix("a, or a boundary's robin,", terms)

    def transport(self) -> sparse.csr_array:
        """Assemble (b.grad w + c w, v), and SUPG's share of the diffusion."""
        w, terms = self._w, []
        for piece, cells in self.pieces():
            a, b, c = map(self.symbols, (piece.a, piece.b, piece.c))
            term = (ufl.dot(b, ufl.grad(w)) + c * w) * self._test(piece)
            if self._tau is not None and not is_zero(a):
                term -= ufl.div(a * ufl.grad(w)) * self._upwinding(piece)
            terms.append((term, self.dx_for(cells, b, c)))
        return self._matrix("b or c", terms)

    def load(self) -> ufl.Form:
        """Return (u + k f + g ΔW, v) + k <flux, v>, all at the step's start."""
        k, u, terms = self.k, self.symbols.u[self.equation.name], []
        for piece, cells in self.pieces():
            f = self.symbols(piece.f)
            g = 0 if self.equation.noise is None else self.symbols(piece.g)
            if self.symbols.problem.calculus == "stratonovich" and not is_zero(g):
                f += self._ito_correction(piece)
            if self._taming:
                # Measured against u, or else large units would switch the drift off.
                f /= 1 + k * abs(f) / ufl.max_value(1.0, ufl.classes.Abs(u))
            terms.append(((u + k * f + g * self.dW) * self._test(piece), self.space.dx(cells)))
        for condition in self.equation.conditions:
            if not condition.flux.is_zero:
                ds = self.space.ds(condition.facets(self.space.domain))
                terms.append((k * self.symbols(condition.flux) * self._v, ds))
        return integrate(*terms)

    def initial(self) -> ufl.Form:
        """Return (u0, v), the right-hand side of the L² projection."""
        terms = []
        for piece, cells in self.pieces():
            u0 = self.symbols(piece.u0)
            degree = self.space.quadrature_degree + min(polynomial_degree(u0), 6)
            if _is_rough(u0):
                degree = ROUGH_DEGREE[self.space.domain.dim]
            terms.append((u0 * self._v, self.space.dx(cells, degree)))
        return integrate(*terms)

    def terms(self) -> Iterator[tuple[str, Any, ufl.Measure]]:
        """Yield the key, the expression and the measure of each coefficient of a step."""
        for piece, cells in self.pieces():
            for each in (piece.a, piece.b, piece.c):
                yield each.key, self.symbols(each), self.dx_for(cells, self.symbols(each))
            for each in (piece.f, piece.g):
                yield each.key, self.symbols(each), self.space.dx(cells)
        for condition in self.equation.conditions:
            for each in (condition.flux, condition.robin):
                if not each.is_zero:
                    ds = self.space.ds(condition.facets(self.space.domain))
                    yield each.key, self.symbols(each), ds

    def dx_for(self, cells: Indices, *coefficients: Any) -> ufl.Measure:
        """Return a measure that suits a bilinear form with these coefficients."""
        extra = min(max(map(polynomial_degree, coefficients)), 4)
        return self.space.dx(cells, self.space.quadrature_degree + extra)

    def _test(self, piece: Piece) -> Any:
        return self._v + self._upwinding(piece)

    def _upwinding(self, piece: Piece) -> Any:
        if self._tau is None:
            return 0
        return self._tau * ufl.dot(self.symbols(piece.b), ufl.grad(self._v))

    def _ito_correction(self, piece: Piece) -> Any:
        """Return ½ g ∂g/∂u Σ qⱼ eⱼ²; without a basis, ΔW²/k stands in for the sum, its mean."""
        name = self.equation.name
        if name not in piece.g.uses:
            return 0
        u = ufl.variable(self.symbols.u[name])
        g = self.symbols(piece.g, **{name: u})
        variance = self.dW**2 / self.k if self._noise_variance is None else self._noise_variance
        # Where g = 0 its slope may be infinite, as a root's is.
        return ufl.conditional(ufl.eq(g, 0), 0, 0.5 * g * ufl.diff(g, u) * variance)

    def _matrix(self, blame: str, terms: list[tuple[Any, ufl.Measure]]) -> sparse.csr_array:
        matrix = self.space.matrix(integrate(*terms))
        if not np.isfinite(matrix.data).all():
            raise InputError(
                f"equation.{blame} is not finite everywhere in the domain. Look for a division "
                "by zero, or a root or logarithm of a negative number."
            )
        return matrix


def forms_by_unknown(problem: Problem, space: Space) -> Mapping[str, Forms]:
    """Return each unknown's plain forms: enough for all but the load."""
    symbols = Symbols(problem, space)
    return {name: Forms(equation, symbols) for name, equation in problem.equations.items()}


def _is_rough(expression: Any) -> bool:
    kinks = (ufl.classes.Conditional, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue)
    nodes = unique_pre_traversal(ufl.as_ufl(expression))
    return any(isinstance(node, kinks) for node in nodes)

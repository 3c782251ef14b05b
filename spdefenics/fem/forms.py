"""One unknown's coefficients on a mesh: what the noise, the start and the checks need of them."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from ufl.corealg.traversal import unique_pre_traversal

from spdefenics.fem.matrices import assemble
from spdefenics.fem.quadrature import dx_for, lumpable
from spdefenics.fem.space import Indices, Space, integrate, polynomial_degree
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.diffusion import Diffusion, Robin
from spdefenics.fem.terms.term import Term
from spdefenics.model.equation import Equation, Piece
from spdefenics.model.problem import Problem

# By dimension: rules of about 100 to 250 points, for a u0 that jumps inside a cell.
ROUGH_DEGREE = {1: 499, 2: 30, 3: 11}


class Forms:
    """An unknown's equation, in the symbols of one mesh."""

    def __init__(self, equation: Equation, symbols: Symbols) -> None:
        self.equation, self.symbols, self.space = equation, symbols, symbols.space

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

    def stiffness(self, *, laplacian: bool = False) -> sparse.csr_array:
        """Assemble (a grad w, grad v) + <robin w, v>; `laplacian` takes a = 1.

        A robin that varies is left out.
        """
        name, s = self.equation.name, self.symbols
        terms: list[Term] = [Diffusion(name, piece, laplacian) for piece in self.equation.pieces]
        steady = (each for each in self.equation.conditions if not each.robin.varies)
        terms += [Robin(name, each) for each in steady if not each.robin.is_zero]
        first = list(s.w).index(name) * self.space.dofs
        own = slice(first, first + self.space.dofs)
        return assemble(terms, s).matrix[own, own]

    def initial(self, *, of_one: bool = False) -> ufl.Form:
        """Return (m u0, v), the right-hand side of the projection, or (m, v) by the same rule."""
        terms = []
        for piece, cells in self.pieces():
            u0, points = map(self.symbols, piece.u0.apart())
            test = self._weight(piece) * self.symbols.v
            terms.append(
                (0 if of_one else points * test, lumpable(self.space, self.space.dx(cells)))
            )
            degree = self.space.quadrature_degree + min(polynomial_degree(u0), 6)
            dx = lumpable(self.space, self.space.dx(cells, degree))
            if _is_rough(u0):  # its values at the nodes would miss its mass
                dx = self.space.dx(cells, ROUGH_DEGREE[self.space.domain.dim])
            terms.append(((1 if of_one else u0) * test, dx))
        return integrate(*terms)

    def initial_mass(self) -> sparse.csr_array:
        """Return the projection's matrix. With m as its weight, it keeps the integral of m u0."""
        space, weights = self.space, [(self._weight(p), cells) for p, cells in self.pieces()]
        if all(isinstance(each, int) for each, _ in weights):
            return space.mass
        product = ufl.TrialFunction(space.V) * self.symbols.v
        return space.matrix(integrate(*((m * product, space.dx(cells)) for m, cells in weights)))

    def _weight(self, piece: Piece) -> Any:
        """Return |m|, with random inputs at their medians so that one matrix serves all samples.

        An m that changes with time keeps no integral, and may be 0 at t = 0 or u = 0.
        """
        m = self.equation.capacity(piece)
        if m is None or (len(self.equation.pieces) == 1 and not m.uses):
            return 1
        if not m.uses.isdisjoint(["t", *self.symbols.u]):
            return 1
        return abs(Symbols(self.symbols.problem, self.space)(m))

    def terms(self) -> Iterator[tuple[str, Any, ufl.Measure]]:
        """Yield the key, the expression and the measure of each coefficient of a step."""
        for piece, cells in self.pieces():
            for each in (piece.a, piece.b, piece.c):
                yield each.key, self.symbols(each), dx_for(self.space, cells, self.symbols(each))
            for each in filter(None, (piece.f, piece.g, piece.m)):
                yield each.key, self.symbols(each), lumpable(self.space, self.space.dx(cells))
        for term in self.equation.summands:
            if term.part is None and term.factor.uses.isdisjoint(self.symbols.integrals):
                yield term.factor.key, self.symbols(term.factor), self.space.dx()
        for condition in self.equation.conditions:
            for each in (condition.flux, condition.robin):
                if not each.is_zero:
                    ds = self.space.ds(condition.facets(self.space.domain))
                    yield each.key, self.symbols(each), lumpable(self.space, ds)


def forms_by_unknown(problem: Problem, space: Space) -> Mapping[str, Forms]:
    """Return each unknown's forms, in symbols that they share."""
    symbols = Symbols(problem, space)
    return {name: Forms(equation, symbols) for name, equation in problem.equations.items()}


def _is_rough(expression: Any) -> bool:
    kinks = (ufl.classes.Conditional, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue)
    nodes = unique_pre_traversal(ufl.as_ufl(expression))
    return any(isinstance(node, kinks) for node in nodes)

"""One unknown's coefficients on a mesh: what the noise, the start and the checks need of them."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.corealg.traversal import unique_pre_traversal

from spdefenics.blocks.compiler import compile_form
from spdefenics.fem.matrices import assemble
from spdefenics.fem.space import Indices, Space, integrate, polynomial_degree
from spdefenics.fem.symbols import Symbols
from spdefenics.model.equation import Equation, Region
from spdefenics.model.groups import WHOLE_DOMAIN
from spdefenics.model.placeholders import absolute
from spdefenics.model.problem import Problem
from spdefenics.model.terms import diffusion
from spdefenics.runtime.errors import InputError

# By dimension: rules of about 100 to 250 points, for a u0 that jumps inside a cell.
ROUGH_DEGREE = {1: 499, 2: 30, 3: 11}


class Forms:
    """An unknown's equation, in the symbols of one mesh."""

    def __init__(self, equation: Equation, symbols: Symbols) -> None:
        self.equation, self.symbols = equation, symbols
        self.space, self._v = symbols.layout.spaces[equation.name], symbols.tests[equation.name]

    def regions(self) -> Iterator[tuple[Region, Indices]]:
        """Yield each region with its cells."""
        for region in self.equation.regions:
            yield region, region.cells(self.space.domain)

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
        terms = [t for t in self.equation.terms if t.label == "robin" and not t.reads.varies]
        if laplacian:
            one = s.problem.vocabulary.coefficient("equation.a", 1, "a")
            terms += diffusion(name, WHOLE_DOMAIN, one, s.problem.placeholders.w[name])
        else:
            terms += [term for term in self.equation.terms if term.label == "a"]
        rows = s.layout.slices[name]
        return assemble(terms, s).matrix[rows, rows]

    def initial(self, *, of_one: bool = False) -> ufl.Form:
        """Return (m u0, v), the right-hand side of the projection, or (m, v) by the same rule."""
        terms = []
        for region, cells in self.regions():
            u0, points = map(self.symbols, region.u0.apart())
            test = self._weight(region) * self._v
            terms.append(
                (0 if of_one else points * test, self.space.lumpable(self.space.dx(cells)))
            )
            degree = self.space.quadrature_degree + min(polynomial_degree(u0), 6)
            dx = self.space.lumpable(self.space.dx(cells, degree))
            stated = region.u0.apart()[0].expression
            if (m := self._rough_weight(region, dx)) is not None:
                weighted = m * (1 if of_one else stated)
                weighted = self.symbols.averaged(weighted, dx, self.space, limited=True)
                terms.append((self.symbols(weighted) * self._v, dx))
                continue
            if (mean := self.symbols.averaged(stated, dx, self.space)) is not stated:
                u0 = self.symbols(mean)
            elif _is_rough(u0):  # its values at the nodes would miss its mass
                dx = self.space.dx(cells, ROUGH_DEGREE[self.space.domain.dim])
            terms.append(((1 if of_one else u0) * test, dx))
        return integrate(*terms)

    def starts_rough(self) -> bool:
        """Say whether u0 may jump, bend or peak within a cell or between two."""
        stated = {region.u0.expression: cells for region, cells in self.regions()}
        (u0, cells), *others = stated.items()
        mean = self.symbols.averaged(u0, self.space.dx(cells), self.space)
        return bool(others) or mean is not u0 or _is_rough(u0)

    def _rough_weight(self, region: Region, dx: ufl.Measure) -> Any:
        """Return the projection's weight, unbound, if it is a datum that must be integrated."""
        m = self.equation.capacity(region.part)
        if m is None or m.reads.varies:
            return None
        weight = absolute(m.expression)
        return None if self.symbols.averaged(weight, dx, self.space) is weight else weight

    def initial_mass(self) -> sparse.csr_array:
        """Return the projection's matrix. With m as its weight, it keeps the integral of m u0."""
        space, weights = self.space, [(self._weight(r), cells) for r, cells in self.regions()]
        if all(isinstance(m, int) for m, _ in weights):
            return space.mass
        product = ufl.TrialFunction(space.V) * self._v
        return space.matrix(integrate(*((m * product, space.dx(cells)) for m, cells in weights)))

    def _weight(self, region: Region) -> Any:
        """Return |m|, with random inputs at their medians so that one matrix serves all samples.

        An m that changes with time keeps no integral, and may be 0 at t = 0 or u = 0.
        """
        m = self.equation.capacity(region.part)
        if m is None or (len(self.equation.regions) == 1 and not m.reads):
            return 1
        if m.reads.t or m.reads.unknowns:
            return 1
        dx = self.space.lumpable(self.space.dx(region.cells(self.space.domain)))
        if (rough := self._rough_weight(region, dx)) is not None:
            return self.symbols(self.symbols.averaged(rough, dx, self.space, limited=True))
        return absolute(Symbols(self.symbols.problem, self.symbols.space)(m))


def forms_by_unknown(problem: Problem, space: Space) -> Mapping[str, Forms]:
    """Return each unknown's forms, in symbols that they share."""
    symbols = Symbols(problem, space)
    return {name: Forms(equation, symbols) for name, equation in problem.equations.items()}


def require_capacity(forms: Forms) -> None:
    """Refuse an m that is not positive wherever the mass is integrated, unless it varies."""
    space = forms.space
    for region, cells in forms.regions():
        if (m := forms.equation.capacity(region.part)) is None or not m.reads or m.reads.varies:
            continue
        value = Symbols(forms.symbols.problem, forms.symbols.space)(m)
        cellwise = fem.functionspace(space.mesh, ("DG", 0))
        tested = ufl.conditional(ufl.gt(value, 0), 0.0, 1.0) * ufl.TestFunction(cellwise)
        form = compile_form(integrate((tested, space.lumpable(space.dx(cells)))))
        if (unfit := fem.assemble_vector(form).array[cellwise.dofmap.list[:, 0]] != 0).any():
            centre = space.coordinates[space.dofmap[unfit.argmax()]].mean(axis=0)
            raise InputError(
                f"{m.key}: the factor of d{forms.equation.name} is not positive in "
                f"{np.count_nonzero(unfit)} of the cells, as near "
                f"({', '.join(f'{x:.3g}' for x in centre)}). Make it positive at every point."
            )


def _is_rough(expression: Any) -> bool:
    kinks = (ufl.classes.Conditional, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue)
    nodes = unique_pre_traversal(ufl.as_ufl(expression))
    return any(isinstance(node, kinks) for node in nodes)

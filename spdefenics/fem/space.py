"""The finite element space of a domain, its measures, and matrices over it."""

import functools
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.blocks.compiler import compile_form
from spdefenics.domain.domain import Domain
from spdefenics.domain.locate import OUTSIDE
from spdefenics.domain.reference import reference_cell
from spdefenics.domain.subdomain import Subdomain
from spdefenics.model.placeholders import is_zero
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.layout import Layout
from spdefenics.runtime.recent import reclaim_now_and_then

type Indices = NDArray[np.int32]


class _Subsets(list[tuple[int, Indices]]):
    """Numbered sets of entities. DOLFINx wants one such object for all of a form's integrals."""

    def number(self, entities: Indices) -> int:
        for number, known in self:
            if np.array_equal(known, entities):
                return number
        self.append((len(self), np.ascontiguousarray(entities, np.int32)))
        return len(self) - 1

    def ufl_id(self) -> int:
        return id(self)


class Space:
    """Continuous Lagrange functions of one degree, and the measures of their mesh.

    With `lumped`, `mass` is the diagonal matrix of `weights`. A `broken` space's functions may jump
    between cells, and its degree may be 0. Unless it is `plain`, random fields keep their variance.

    On a `Subdomain`, loads and matrices are this rank's shares, and `layout` has the ghost dofs.
    """

    def __init__(
        self,
        domain: Domain,
        degree: int,
        lumped: bool = False,
        *,
        broken: bool = False,
        plain: bool = True,
    ) -> None:
        self.domain, self.degree, self.mesh = domain, degree, domain.mesh
        self.lumped, self.broken, self.plain = lumped, broken, plain
        self.whole_cells = domain.whole_cells if isinstance(domain, Subdomain) else domain.cells
        reclaim_now_and_then()
        self.V = fem.functionspace(self.mesh, ("DG" if broken else "Lagrange", degree))
        self.dofmap: Indices = self.V.dofmap.list
        self.dofs: int = self.V.dofmap.index_map.size_local
        self.element = self.V.element.basix_element
        self.nodes = np.asarray(self.element.points)  # on the reference cell
        # Exact for the mass matrix, on curved cells too. UFL's estimate for a rational f or g is
        # far higher and changes nothing that matters.
        self.quadrature_degree = 2 * degree + domain.dim * (self.mesh.geometry.cmaps[0].degree - 1)
        self._cells, self._facets = _Subsets(), _Subsets()
        self._other_degrees: dict[int, Space] = {}
        if lumped and self.reference_weights.min() < 1e-9:
            raise InputError(
                f"run.lumped: elements of degree {degree} on a {self.element.cell_type.name} "
                "cannot be lumped, since the weights at their vertices are not positive. Use "
                "degree = 1, or do without lumped and without bounds, which imply it."
            )

    @functools.cached_property
    def coordinates(self) -> Array:
        """The dofs' positions, [dof, axis]."""
        return self.domain.dof_coordinates(self.V)

    @functools.cached_property
    def layout(self) -> Layout:
        """The layout of one function. On a shared mesh, its first use is collective."""
        if isinstance(self.domain, Subdomain):
            return self.domain.layout(self.dofmap, self.nodes, broken=self.broken)
        return Layout(self.dofs)

    def whole_coordinates(self) -> Array:
        """Collective. Return the whole mesh's `coordinates`, on the first of its ranks."""
        if isinstance(self.domain, Subdomain):
            return self.domain.whole_coordinates(self.coordinates, self.layout)
        return self.coordinates

    @functools.cached_property
    def cell_numbers(self) -> NDArray[np.integer]:
        """Each cell's number in the whole mesh."""
        domain = self.domain
        return domain.cell_numbers if isinstance(domain, Subdomain) else np.arange(domain.cells)

    def of_degree(self, degree: int) -> "Space":
        """Return the space of some degree on the same mesh. Each is made once."""
        if degree != self.degree and degree not in self._other_degrees:
            self._other_degrees[degree] = Space(self.domain, degree, self.lumped, plain=self.plain)
        return self._other_degrees.get(degree, self)

    @functools.cached_property
    def reference_weights(self) -> Array:
        """Nodal quadrature's weights on the reference cell: each basis function's integral."""
        return _basis_integrals(self.element)

    @functools.cached_property
    def weights(self) -> Array:
        """Nodal quadrature's weights [dof]: the integral of f is about `weights @ f(nodes)`."""
        form = ufl.TestFunction(self.V) * self.at_nodes(self.dx(), weighted=True)
        return fem.assemble_vector(compile_form(form)).array.copy()

    @functools.cached_property
    def mass(self) -> sparse.csr_array:
        """The mass matrix: diagonal if `lumped`, else `consistent_mass`."""
        return (
            sparse.diags_array(self.weights, format="csr") if self.lumped else self.consistent_mass
        )

    @functools.cached_property
    def consistent_mass(self) -> sparse.csr_array:
        """The matrix of the exact L² product."""
        return self.matrix(ufl.TrialFunction(self.V) * ufl.TestFunction(self.V) * self.dx())

    @functools.cached_property
    def white(self) -> sparse.csr_array:
        """B with B Bᵀ = `mass`, so that B z is a white-noise load for independent normals z.

        It has a column for each dof if `lumped`, else for each node of each cell.
        """
        if self.lumped:
            whole = self.layout.combine(self.weights.copy())
            return sparse.diags_array(np.sqrt(whole) * (self.weights / whole), format="csr")
        return self.scatter(np.linalg.cholesky(self.cell_masses()))

    def cell_masses(self) -> Array:
        """Return each cell's consistent mass matrix, [cell, node, node]."""
        broken = fem.functionspace(self.mesh, ("DG", self.degree))
        form = ufl.TrialFunction(broken) * ufl.TestFunction(broken) * self.dx()
        matrix = fem.assemble_matrix(compile_form(form))
        dofs, nodes = broken.dofmap.list, self.dofmap.shape[1]
        # A row holds its cell's entries, in the order of their dofs.
        order = np.argsort(np.argsort(dofs, axis=1), axis=1)
        return np.take_along_axis(matrix.data.reshape(-1, nodes)[dofs], order[:, None], axis=2)

    def scatter(self, blocks: Array) -> sparse.csr_array:
        """Return the matrix [dof, (cell, node)] that sums `blocks[cell, node, node]` into dofs."""
        cells, nodes = self.dofmap.shape
        i, j = np.nonzero(blocks.any(axis=0))
        columns = nodes * np.arange(cells)[:, None] + j
        entries = blocks[:, i, j].ravel(), (self.dofmap[:, i].ravel(), columns.ravel())
        return sparse.csr_array(entries, (self.dofs, cells * nodes))

    def tangential(self, coefficient: Any) -> Any:
        """Return what acts of a vector or a matrix on a curve or surface, in the cells' own axes.

        The axes are orthonormal, so lengths, determinants and eigenvalues keep their meaning.
        """
        if not coefficient.ufl_shape or self.domain.dim == self.domain.ambient_dim:
            return coefficient
        axes: list[Any] = []
        for column in range(self.domain.dim):
            axis = ufl.Jacobian(self.mesh)[:, column]
            for earlier in axes:
                axis -= ufl.dot(axis, earlier) * earlier
            axes.append(axis / ufl.sqrt(ufl.dot(axis, axis)))
        frame = ufl.as_tensor(axes)
        along = frame * coefficient
        return along * frame.T if len(coefficient.ufl_shape) == 2 else along

    @functools.cached_property
    def neighbours(self) -> sparse.csr_array:
        """Has an entry for each two dofs that share a cell."""
        cells = self.incidence()
        return sparse.csr_array(cells.T @ cells)

    def incidence(self) -> sparse.csr_array:
        """Return the matrix [cell, dof] that has ones at each cell's dofs."""
        cells, nodes = self.dofmap.shape
        starts = nodes * np.arange(cells + 1)
        return sparse.csr_array((np.ones(cells * nodes), self.dofmap.ravel().copy(), starts))

    def basis_at(self, points: Array) -> Array:
        """Return the element's basis functions at reference points, [point, node]."""
        return np.asarray(self.element.tabulate(0, points))[0, :, :, 0]

    def vertex_weights(self, points: Array) -> Array:
        """Return weights[point, vertex] that place reference points within any cell's vertices."""
        return reference_cell(self.element.cell_type.name, 1).values(points)

    def dx(self, cells: Indices | None = None, degree: int | None = None) -> ufl.Measure:
        """Return the measure of some cells, by default all."""
        rule = {"quadrature_degree": self.quadrature_degree if degree is None else degree}
        if cells is None or len(cells) == self.domain.cells:
            return ufl.Measure("dx", self.mesh, metadata=rule)
        return ufl.Measure("dx", self.mesh, self._cells.number(cells), rule, self._cells)

    def ds(self, facets: Indices, degree: int | None = None) -> ufl.Measure:
        """Return the measure of some facets. An inner one is seen from one of its two cells."""
        rule = {"quadrature_degree": self.quadrature_degree if degree is None else degree}
        pairs = np.column_stack(self.sides_of(facets)).ravel()
        return ufl.Measure("ds", self.mesh, self._facets.number(pairs), rule, self._facets)

    def sides_of(self, facets: Indices) -> tuple[Indices, Indices]:
        """Return a cell that each facet is a side of, and which side."""
        topology, dim = self.mesh.topology, self.domain.dim
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        beside = topology.connectivity(dim - 1, dim)
        cells = beside.array[beside.offsets[facets]]
        sides = topology.connectivity(dim, dim - 1).array.reshape(self.domain.cells, -1)[cells]
        return cells, (sides == facets[:, None]).argmax(axis=1).astype(np.int32)

    def at_nodes(self, measure: ufl.Measure, *, weighted: bool = False) -> ufl.Measure:
        """Return the same measure with the element's nodes as its quadrature points.

        Their weights are 1, or if `weighted` those of nodal quadrature.
        """
        element = self.element
        if measure.integral_type() == "exterior_facet":
            if self.domain.dim == 1:
                return measure
            facet = basix.cell.subentity_types(element.cell_type)[self.domain.dim - 1][0]
            element = basix.create_element(
                basix.ElementFamily.P, facet, self.degree, element.lagrange_variant
            )
        points = np.asarray(element.points)
        weights = _basis_integrals(element) if weighted else np.ones(len(points))
        rule = {"quadrature_points": points, "quadrature_weights": weights}
        return measure.reconstruct(metadata={"quadrature_rule": "custom", **rule})

    def lumpable(self, measure: ufl.Measure) -> ufl.Measure:
        """Return the same measure, with nodal quadrature if the space is lumped."""
        return self.at_nodes(measure, weighted=True) if self.lumped else measure

    def facet_dofs(self, facets: Indices) -> Indices:
        """Return the dofs on some facets, sorted. Collective on a shared mesh."""
        dofs = fem.locate_dofs_topological(self.V, self.domain.dim - 1, facets)
        return self.layout.with_ghosts(dofs)

    def interpolation(self, points: Array) -> sparse.csr_array:
        """Return the matrix from values at the dofs to those at points; outside, it holds NaN."""
        cells, reference = self.domain.locate(points)
        weights, dofs = self.basis_at(reference), self.dofmap[cells]
        weights[cells < 0] = 0
        weights[cells == OUTSIDE] = np.nan
        starts = np.arange(len(cells) + 1) * dofs.shape[1]
        return sparse.csr_array((weights.ravel(), dofs.ravel(), starts), (len(cells), self.dofs))

    def matrix(self, form: ufl.Form) -> sparse.csr_array:
        """Assemble a bilinear form."""
        return sparse.csr_array(fem.assemble_matrix(compile_form(form)).to_scipy(), copy=True)


def _basis_integrals(element: Any) -> Array:
    points, weights = basix.make_quadrature(element.cell_type, element.degree)
    return np.asarray(np.asarray(weights) @ element.tabulate(0, points)[0, :, :, 0])


def integrate(*terms: tuple[Any, ufl.Measure]) -> ufl.Form:
    """Sum (integrand, measure) pairs, leaving out those that are zero."""
    kept = [(term, measure) for term, measure in terms if not is_zero(term)]
    return ufl.Form([i for term, measure in kept for i in (term * measure).integrals()])


def polynomial_degree(expression: Any) -> int:
    """Return UFL's estimate of an expression's degree."""
    expanded = ufl.algorithms.expand_derivatives(ufl.as_ufl(expression))
    return int(ufl.algorithms.estimate_total_polynomial_degree(expanded))

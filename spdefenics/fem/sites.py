"""The cells or facets of an integral as plain arrays, for checks that evaluate formulas there."""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import basix
import numpy as np
import ufl
from dolfinx import fem

from spdefenics.blocks.block import Array
from spdefenics.fem.inputs import PointMass, Series
from spdefenics.fem.space import Space
from spdefenics.model.expressions.formula import Formula, Input

TIME = 3  # a point is (x, y, z, t)


class Sites:
    """The cells or exterior facets of a measure. Curved cells count as straight."""

    def __init__(self, space: Space, measure: Any) -> None:
        self.space, self.measure = space, measure
        self.on_boundary = measure.integral_type() == "exterior_facet"
        self.dim = space.domain.dim - self.on_boundary
        if isinstance(measure.subdomain_id(), str):
            self.cells: Any = np.arange(space.domain.cells)
        else:
            self.cells = dict(measure.subdomain_data())[measure.subdomain_id()]
        self.sides = np.zeros_like(self.cells)
        if self.on_boundary:
            self.cells, self.sides = self.cells.reshape(-1, 2).T

    def thinned(self, most: int) -> Self:
        """Return at most so many of the sites, spread over the mesh."""
        if len(self.cells) <= most:
            return self.only(slice(None))
        return self.only(np.random.default_rng(0).choice(len(self.cells), most, replace=False))

    def only(self, kept: Any) -> Self:
        """Return the sites with some indices."""
        fresh = copy.copy(self)
        for name in ("_cell_vertices", "vertices", "volumes", "normals", "_gradients"):
            vars(fresh).pop(name, None)
        fresh.cells, fresh.sides = self.cells[kept], self.sides[kept]
        return fresh

    @functools.cached_property
    def _cell_vertices(self) -> Array:
        reference = np.asarray(basix.geometry(self.space.element.cell_type))
        points = self.space.domain.cell_points(reference, self.cells)
        return np.pad(points, ((0, 0), (0, 0), (0, TIME + 1 - points.shape[2])))

    @functools.cached_property
    def _corners(self) -> Any:
        return np.array(basix.topology(self.space.element.cell_type)[self.dim])

    @functools.cached_property
    def vertices(self) -> Array:
        """[site, vertex, axis], with the axes x, y, z and t = 0."""
        corners = self._corners[self.sides]
        return np.take_along_axis(self._cell_vertices, corners[..., None], axis=1)

    @property
    def vertex_dofs(self) -> Any:
        """[site, vertex]."""
        return np.take_along_axis(self.space.dofmap[self.cells], self._corners[self.sides], axis=1)

    @property
    def _edges(self) -> Array:
        is_simplex = self.vertices.shape[1] == self.dim + 1
        ends = 1 + np.arange(self.dim) if is_simplex else 2 ** np.arange(self.dim)
        return self.vertices[:, ends] - self.vertices[:, :1]

    @functools.cached_property
    def volumes(self) -> Array:
        """Each site's length, area or volume; for a tensor cell, that of its first corner's box."""
        edges = self._edges
        share = math.factorial(self.dim) if self.vertices.shape[1] == self.dim + 1 else 1
        return np.sqrt(abs(np.linalg.det(edges @ edges.mT))) / share

    @functools.cached_property
    def normals(self) -> Array:
        """The facets' outward unit normals, [site, axis]."""
        outward, edges = self.vertices.mean(axis=1) - self._cell_vertices.mean(axis=1), self._edges
        if self.dim:
            along = np.linalg.solve(edges @ edges.mT, edges @ outward[..., None])
            outward = outward - (edges.mT @ along)[..., 0]
        return outward / np.linalg.norm(outward, axis=1, keepdims=True)

    def evaluate(
        self,
        formula: Formula,
        t: float,
        nodal: Mapping[Any, Array],
        adjust: Callable[[Input, Any], Any] = lambda read, value: value,
    ) -> Array:
        """Return a formula at the centres. `nodal` gives some of its terminals' values at the dofs.

        Other terminals, such as a test function, are 0 unless `adjust` makes them something else.
        """
        centres = self.vertices.mean(axis=1)

        def value_of(read: Input) -> Any:
            source = read.source
            if isinstance(source, str):
                return t if source == "t" else centres[:, read.component[0]]
            if source in nodal and read.is_gradient:
                at = self.space.dofmap[self.cells, : self._cell_vertices.shape[1]]
                return np.vecdot(self._gradients[:, read.component[0]], nodal[source][at])
            if source in nodal:
                return nodal[source][self.vertex_dofs].mean(axis=1)
            if isinstance(source, PointMass):
                return 0.0
            if isinstance(source, Series):
                return source.at(t)
            if isinstance(source, ufl.FacetNormal):
                return self.normals[:, read.component[0]]
            if isinstance(source, fem.Function) and not read.is_gradient:
                values = source.eval(centres[:, :TIME].copy(), self.cells.astype(np.int32))
                return np.moveaxis(values.reshape(-1, *source.ufl_shape), 0, -1)[read.component]
            return 0.0

        return np.broadcast_to(formula(lambda read: adjust(read, value_of(read))), len(centres))

    @functools.cached_property
    def _gradients(self) -> Array:
        """[site, axis, vertex] of the linear function that fits values at the cell's vertices."""
        offsets = self._cell_vertices - self._cell_vertices.mean(axis=1, keepdims=True)
        return np.linalg.pinv(offsets, rtol=1e-10)

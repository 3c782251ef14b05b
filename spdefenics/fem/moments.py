"""The function on a mesh that stands in for a formula: it has the same moments in every cell."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, Literal

import basix
import numpy as np
from dolfinx import fem

from spdefenics.blocks.block import Array
from spdefenics.domain.reference import reference_cell
from spdefenics.fem.lookup import lookups_in
from spdefenics.fem.quadrature import COUNT, POINTS, WEIGHTS, Boxes, Quadrature, along, bernstein
from spdefenics.fem.roughness import has_tests
from spdefenics.fem.sites import Sites
from spdefenics.fem.space import Space
from spdefenics.model.expressions.formula import Formula, Input

# "nodal": continuous, for a rule at the nodes. "exact": each cell's L² projection. "limited": that,
# flattened where it would leave the formula's range. "layers": the mean over a cell's extent.
type Kind = Literal["nodal", "exact", "limited", "layers"]


# A formula is resolved if nothing hides at this reach, and means blur it by less than this share.
_REACH, _BLUR = 8, 0.12


class Cells:
    """The cells or facets of a measure, for functions of `space`'s degree."""

    def __init__(self, space: Space, measure: Any) -> None:
        self.space, shape = space, space.element.cell_type
        sites = Sites(space, measure)
        self.dim, self.cells, self._sides = sites.dim, sites.cells, sites.sides
        self._geometry = reference_cell(shape.name, space.mesh.geometry.cmaps[0].degree)
        corners = self._geometry.vertices[np.array(basix.topology(shape)[self.dim])]
        self._is_simplex = corners.shape[1] == self.dim + 1
        ends = 1 + np.arange(self.dim) if self._is_simplex else 2 ** np.arange(self.dim)
        self._origins, self._edges = corners[:, :1], corners[:, ends] - corners[:, :1]
        self._points, self._density = self._grid(POINTS)
        self._weights = _product_grid(WEIGHTS, self.dim).prod(axis=1)
        self._basis = np.array([space.basis_at(points) for points in self._points])
        self._basis[abs(self._basis) < 1e-14] = 0

    def _grid(self, places: Array) -> tuple[Array, Array]:
        """Return a grid in the unit box as reference points [side, point, axis], with densities."""
        unit = _product_grid(places, self.dim)
        shrunk = np.cumprod(np.hstack([np.ones((len(unit), 1)), 1 - unit]), axis=1)[:, :-1]
        shrunk = shrunk if self._is_simplex else np.ones_like(unit)
        return self._origins + (unit * shrunk) @ self._edges, shrunk.prod(axis=1)

    def _by_side(self, rows: Any) -> list[tuple[int, Any]]:
        sides = self._sides[rows]
        return [(side, np.flatnonzero(sides == side)) for side in np.unique(sides).tolist()]

    @functools.cached_property
    def _nodes(self) -> Array:
        """The control points [axis, i, j, ..., site]."""
        degree, domain = self._geometry.degree, self.space.domain
        points, _ = self._grid(places := np.linspace(0, 1, degree + 1))
        nodes = np.empty((domain.ambient_dim, points.shape[1], len(self.cells)))
        for side, rows in self._by_side(slice(None)):
            nodes[..., rows] = domain.cell_points(points[side], self.cells[rows]).T
        nodes = nodes.reshape(len(nodes), *[degree + 1] * self.dim, len(self.cells))
        for axis in range(1, 1 + self.dim * (degree > 1)):
            nodes = along(np.linalg.inv(bernstein(degree, tuple(places))), nodes, axis)
        return nodes

    def _jacobians(self, points: Array, rows: Any) -> Array:
        """Return [point, site] at reference points [side, point, axis]. Affine cells have one."""
        geometry, cells = self._geometry, self.cells[rows]
        points = points[:, :1] if geometry.is_affine else points
        found = np.empty((points.shape[1], len(cells)))
        for side, some in self._by_side(rows):
            nodes = self.space.domain.cell_points(geometry.nodes, cells[some])
            edges = (self._edges[side] @ geometry.gradients(points[side]))[:, None] @ nodes
            found[:, some] = np.sqrt(abs(np.linalg.det(edges @ edges.mT)))
        return found

    @functools.cached_property
    def _at_nodes(self) -> Array:
        return self._jacobians(np.array([self.space.nodes] * len(self._points)), slice(None))

    def _tested(self, values: Array, rows: Any, basis: Array, is_nodal: bool) -> Array:
        """Return the moments [function, site] of values[point, site].

        A nodal rule takes the Jacobian at the nodes. So does this, and a constant stays as it is.
        """
        values, late = values * self._weights[:, None], is_nodal or self._geometry.is_affine
        values = values if late else values * self._jacobians(self._points, rows)
        moments = np.empty((basis.shape[2], len(rows)))
        for side, some in self._by_side(rows):
            moments[:, some] = basis[side].T @ values.take(some, 1)
        return moments * self._at_nodes[:, rows] if late else moments

    def _of_one(self, rows: Any, basis: Array, is_nodal: bool) -> Array:
        parts = np.array_split(rows, len(rows) // 4096 + 1)
        ones = (np.outer(self._density, np.ones(len(part))) for part in parts)
        pairs = zip(ones, parts, strict=True)
        return np.hstack([self._tested(one, part, basis, is_nodal) for one, part in pairs])

    @functools.cached_property
    def _lumped(self) -> Array:
        """Each site's share of its nodes' weights, [node, site]."""
        return self._of_one(np.arange(len(self.cells)), self._basis, is_nodal=True)

    def nodes(self) -> Any:
        """Return the dofs that the sites hold."""
        return np.unique(self.space.dofmap[self.cells][self._lumped.T != 0])

    def boxes(self, formula: Formula, given: Mapping[str, Array], *, layers: bool = False) -> Boxes:
        """Return the sites, once for each group. See `boxes_of` for what is `given`.

        `layers` reduces each to its extent along the formula's one coordinate.
        """
        nodes = self._nodes
        if layers and self.dim > 1:
            nodes = nodes.reshape(len(nodes), (1 + self._geometry.degree) ** self.dim, -1)
            nodes = np.stack([nodes.min(axis=1), nodes.max(axis=1)], axis=1)
        elif self._is_simplex and self.dim > 1:
            places = np.linspace(1, 0, nodes.shape[1])
            tapers = np.array(np.meshgrid(*[places] * self.dim, indexing="ij"))[:-1, ..., None]
            return boxes_of(formula, given, nodes, self._at_nodes[0], tapers)
        return boxes_of(formula, given, nodes, self._at_nodes.mean(axis=0))

    def function_space(self, kind: Kind) -> fem.FunctionSpace:
        """Return the space of the functions of a kind."""
        degree = 0 if kind == "layers" else self.space.degree
        return (
            self.space.V if kind == "nodal" else fem.functionspace(self.space.mesh, ("DG", degree))
        )

    def means(
        self, formula: Formula, kind: Kind, dofs: Any, given: Mapping[str, Array], refines: bool
    ) -> Array:
        """Collective. Return the values[dof, group] of a function with the dof map `dofs`."""
        boxes, count = self.boxes(formula, given, layers=kind == "layers"), len(self.cells)
        layout, groups = self.space.layout, len(next(iter(given.values()), [0]))
        quadrature = Quadrature(formula, groups, across=1e-5 if self.dim < 3 else 1e-3)
        quadrature.most = 1024 if has_tests(formula) and self.dim > 1 else 4096
        quadrature.lines = 2 ** (14 + self.dim)
        if given or lookups_in(formula):  # these are many, or known only roughly
            quadrature.accuracy, quadrature.across = (1e-4, 1e-3) if self.dim < 2 else (3e-3, 0.03)
            quadrature.most, quadrature.lines = 256, 0
        if not refines:
            quadrature.most, quadrature.across = 0, 0
        quadrature.total = layout.sum

        def reduce(values: Array, rows: Any) -> Array:
            if boxes.sides > (1 if kind == "layers" else self.dim):  # the last side is time
                values = WEIGHTS @ values.reshape(len(values) // COUNT, COUNT, len(rows))
            if kind == "layers":
                return WEIGHTS[None] @ values
            return self._tested(values, rows % max(count, 1), self._basis, kind == "nodal")

        level, moments = quadrature(boxes, reduce)
        level, moments = level.reshape(groups, count), moments.reshape(len(moments), groups, count)
        values = np.zeros((dofs.max() + 1, groups))
        if kind == "layers":
            values[dofs[self.cells, 0]] = (level + moments[0]).T
            return values
        low, high = (x.reshape(groups, count) for x in quadrature.ranges)
        low, high = layout.min(low.min(1, initial=np.inf)), layout.max(high.max(1, initial=-np.inf))
        if kind != "nodal":
            cells, by_cell, weights = self._projected(level, moments)
            by_cell = by_cell if kind == "exact" else _limited(by_cell, weights, low, high)
            values[dofs[cells].T] = by_cell.transpose(0, 2, 1)
            return values
        weights = self._lumped
        by_site = level + moments / np.where(weights, weights, 1)[:, None]
        values = np.clip(self._about_nodes(_limited(by_site, weights, low, high)), low, high)
        return values if given else self._sharpened(values, formula, boxes)

    def _about_nodes(self, by_site: Array) -> Array:
        """Return the weighted means [dof, group] of values[node, group, site]."""
        nodes, weights = self.space.dofmap[self.cells].T.ravel(), self._lumped
        parts = [weights, *np.where(weights, by_site.swapaxes(0, 1), 0) * weights]
        sums = [np.bincount(nodes, part.ravel(), self.space.dofs) for part in parts]
        totals, values = np.hsplit(
            self.space.layout.combine(np.transpose(sums).astype(float, "C")), [1]
        )
        return values / np.where(totals, totals, 1)

    @np.errstate(all="ignore")
    def _sharpened(self, means: Array, formula: Formula, boxes: Boxes) -> Array:
        """Return the values at the nodes, with the means' total, if the mesh resolves the formula.

        A mean blurs it at second order. So the error would jump on the mesh from which the formula
        is left alone, and no extrapolation would hold there.
        """
        layout, places = (
            self.space.layout,
            self.space.domain.cell_points(self.space.nodes, self.cells),
        )
        sampled = np.broadcast_to(
            formula(lambda read: places.T[read.component[0]]), self._lumped.shape
        )
        sampled, used = self._about_nodes(sampled[:, None]), self.nodes()
        edge = 1 if has_tests(formula) else -1
        doubts = boxes.joined(lambda part: part.survey(formula, edge, reach=_REACH)[2:])
        ends = sampled[used], -sampled[used], abs(means - sampled), np.array(doubts)
        high, depth, blur, doubt = layout.max(np.array([np.max(x, initial=-np.inf) for x in ends]))
        room = (high - sampled) * (sampled + depth)
        weights = np.bincount(
            self.space.dofmap[self.cells].T.ravel(), self._lumped.ravel(), len(room)
        )
        lacking, held = layout.sum(weights @ np.hstack([means - sampled, room]))
        span, share = high + depth, lacking / held
        is_resolved = doubt < 1e-3 * span and blur < _BLUR * span and abs(share) * span < 0.2
        return sampled + share * room if is_resolved and np.isfinite(span) else means

    def _projected(self, level: Array, moments: Array) -> tuple[Any, Array, Array]:
        """Return the cells, their L² projections [node, group, cell], and their nodes' weights.

        A cell with several facets in the measure has one projection for them all.
        """
        cells, owners = np.unique(self.cells, return_inverse=True)
        nodes, sites = self._basis.shape[2], np.arange(len(self.cells))
        pairs = (self._basis[..., None] * self._basis[..., None, :]).reshape(
            -1, len(self._weights), nodes**2
        )
        by_site = self._of_one(sites, pairs, is_nodal=False).reshape(nodes, nodes, -1)
        masses, loads = (
            np.zeros((len(cells), nodes, nodes)),
            np.zeros((len(cells), nodes, len(level))),
        )
        base = np.zeros((len(level), len(cells)))  # taken out, so that a constant has no rounding
        base[:, owners] = level
        np.add.at(masses, owners, by_site.T)
        moments = moments + (level - base[:, owners]) * by_site.sum(axis=1)[:, None]
        np.add.at(loads, owners, moments.transpose(2, 0, 1))
        weights, varies = masses.sum(axis=2).T, loads.any(axis=(1, 2))
        masses = masses[varies]
        masses += np.eye(nodes) * (masses == 0).all(axis=2, keepdims=True)  # nodes off the facets
        loads[varies] = np.linalg.solve(masses, loads[varies])
        return cells, base + loads.transpose(1, 2, 0), weights


def boxes_of(
    formula: Formula,
    given: Mapping[str, Array],
    nodes: Array | None = None,
    sizes: Any = (1.0,),
    tapers: Any = (),
) -> Boxes:
    """Return some sites with the control points `nodes`, or else one point, once for each group.

    `given` has each group's t and random numbers. With [group, 2] for t, time is one more side.
    `tapers` are the factors of a simplex's density, at the control points.
    """
    nodes = np.zeros((0, 1)) if nodes is None else nodes
    groups, lasts = len(next(iter(given.values()), [0])), "t" in given and given["t"].ndim == 2
    inputs = sorted(formula.inputs, key=repr)
    shape = *nodes.shape[1:-1], *[2] * lasts, groups, nodes.shape[-1]

    def in_space(values: Array) -> Array:
        return np.expand_dims(values, (-2, -3) if lasts else -2)

    def of(read: Input) -> Any:
        if read.source == "x":
            return in_space(nodes[read.component[0]])
        return given[str(read.source)].T[..., None]

    parts = *map(of, inputs), *map(in_space, tapers)
    points = np.array([np.broadcast_to(part, shape) for part in parts])
    points = points.reshape(*points.shape[:-2], groups * len(sizes))
    owners, powers = np.arange(groups).repeat(len(sizes)), tuple(range(len(tapers), 0, -1))
    return Boxes(inputs, points, np.tile(sizes, groups), owners, powers)


def _product_grid(places: Any, dim: int) -> Array:
    return np.array([*itertools.product(places, repeat=dim)]).reshape(len(places) ** dim, dim)


@np.errstate(all="ignore")
def _limited(values: Array, weights: Array, low: Array, high: Array) -> Array:
    """Flatten values[node, group, cell] about each cell's mean until they lie within a range."""
    mean = np.einsum("ngc,nc->gc", values, weights) / weights.sum(axis=0)
    low, high = low[:, None], high[:, None]
    shares = (np.clip(values, low, high) - mean) / (values - mean)
    share = np.where((values < low) | (values > high), np.nan_to_num(shares), 1).min(axis=0)
    return np.where(share < 1, mean + np.maximum(share, 0) * (values - mean), values)

"""One rank's share of a mesh that a team holds between them.

It is an ordinary serial domain, so spaces, terms and kernels need not know of the others. DOLFINx
divides a coarse mesh, and each rank refines its own cells, just as the whole would be refined.
"""

from dataclasses import replace
from typing import Any, Self, cast

import dolfinx
import numpy as np
from numpy.typing import ArrayLike, NDArray

from spdefenics.domain import dolfinx_mesh, geometry, periodic, refine
from spdefenics.domain.domain import Domain
from spdefenics.domain.grid import Grid, Group, first_uses
from spdefenics.domain.locate import ELSEWHERE, OUTSIDE, distances
from spdefenics.domain.reference import Floats, Indices, reference_cell
from spdefenics.domain.refine import Refinement
from spdefenics.runtime.ghosts import Ghosts
from spdefenics.runtime.layout import Layout
from spdefenics.runtime.parallel import own_team
from spdefenics.runtime.team import Team, too_few_cells

_CELLS_TO_DIVIDE = 200  # for each rank; with fewer, the shares would be uneven and ragged


class Subdomain(Domain):
    """Some cells of a refinement of `_divided`, where they have the ascending `cell_numbers`.

    `volume`, `h` and `periods` are the whole mesh's. A cut is no boundary, and groups may be empty.
    Nothing is glued here: nodes on one side of a periodic seam are ghosts, like those on a cut.
    """

    def __init__(
        self, grid: Grid, outside: Group, cell_numbers: Indices, divided: Domain, team: Team
    ) -> None:
        super().__init__(grid)
        self._outside, self.cell_numbers, self._divided = outside, cell_numbers, divided
        self.team, self.whole_cells = team, int(team.sum(self.cells))

    @classmethod
    def of(cls, domain: Domain, times: int, team: Team) -> "Subdomain":
        """Collective. Return this rank's share of `domain.refined(times)`."""
        while times and domain.cells < _CELLS_TO_DIVIDE * team.size:
            domain, times = domain.refined(), times - 1
        share = cls._share_of(domain, team)
        for _ in range(times):
            share = share._refined()
        vars(share).update(
            volume=float(team.sum(geometry.volume(share._grid))),
            h=float(team.max(geometry.largest_diameter(share._grid))),
            periods=domain.periods,
            boundary_names=domain.boundary_names,
            exterior_facets=share._facets_of(share._outside.members),
        )
        return share

    @classmethod
    def _share_of(cls, whole: Domain, team: Team) -> Self:
        grid, cells = whole._grid, _own_cells(whole._grid, team)
        facets, width = dolfinx_mesh.side_facets(whole.mesh), len(grid.cell.facets)
        first_side = np.unique(facets, return_index=True)[1]

        def restricted(group: Group, width: int) -> Group:
            owners, local = np.divmod(group.members, width)
            kept = np.isin(owners, cells)
            members = np.searchsorted(cells, owners[kept]) * width + local[kept]
            return group._replace(members=members)

        def restricted_sides(group: Group) -> Group:  # a facet on a cut must count once
            sides = np.unique(first_side[facets[group.members]])
            return restricted(group._replace(members=sides), width)

        part = replace(
            grid,
            cells=grid.cells[cells],
            regions=tuple(restricted(region, 1) for region in grid.regions),
            boundaries=tuple(map(restricted_sides, grid.boundaries)),
            seams=(),
        )
        outside = restricted_sides(Group("", 0, first_side[whole.exterior_facets]))
        share = cls(part.renumbered(), outside, cells, whole, team)
        share.refinement = Refinement(whole, cells, grid.cell.vertices[None], np.zeros_like(cells))
        return share

    def _refined(self) -> "Subdomain":
        grid, parents, kinds = refine.refine(self._grid)
        (outside,) = refine.sides(self._grid, (self._outside,), kinds)
        children = 2**self.dim
        numbers = self.cell_numbers[parents] * children + np.arange(len(parents)) % children
        child = Subdomain(grid, outside, numbers, self._divided, self.team)
        child.refinement = Refinement(self, parents, refine.patterns(grid.cell.shape), kinds)
        if self._grid.curves:
            nodes = child.layout(grid.cells, grid.cell.nodes)
            child._grid = refine.snapped(grid, self._grid.curves, nodes)
        return child

    def layout(self, dofmap: Indices, nodes: Floats, *, broken: bool = False) -> Layout:
        """Collective. Return the layout of nodes that lie at these places in each cell."""
        cells, local = first_uses(dofmap)
        # The whole is numbered as its cells first use the nodes, which is what DOLFINx does.
        first_use = self.cell_numbers[cells] * dofmap.shape[1] + local
        keys = first_use[:, None] if broken else self._keys(cells, nodes[local])
        return Layout(len(cells), self.team, [Ghosts(self.team, keys, first_use)])

    def _keys(self, cells: Indices, points: Floats) -> Indices:
        """Name nodes by their weights on the vertices of the divided mesh, hashed to 128 bits.

        Coordinates would not do: a crack's two sides have the same, and a seam's have not.
        """
        grid = self._divided._grid
        cells, points = refine.in_ancestor(self, self._divided, cells, points)
        scale = 2**self.dim * self.whole_cells // len(grid.cells)
        weights = np.rint(scale * reference_cell(grid.cell.shape, 1).values(points))
        marks = np.random.default_rng(0).integers(2**64, size=(len(grid.points), 2), dtype="u8")
        corners = periodic.representatives(grid)[grid.corners[cells]]
        return np.einsum("nv,nvk->nk", weights.astype(np.uint64), marks[corners])

    def dof_coordinates(self, space: dolfinx.fem.FunctionSpace) -> Floats:
        """Take each dof's position from its first cell, so that the ranks do not change a bit."""
        cells, local = first_uses(space.dofmap.list)
        weights = self._grid.cell.values(space.element.interpolation_points).round(14)
        return np.einsum("dn,dnx->dx", weights[local], self._grid.points[self._grid.cells[cells]])

    def whole_coordinates(self, points: Floats, dofs: Layout) -> Floats:
        """Collective. Return all dofs' positions on the leader, periodic ones on their low side."""
        if len(self.periods):
            turns = points @ np.linalg.pinv(self.periods).sum(axis=1)
            is_first = turns == dofs.combine(turns.copy(), np.minimum)
            points = dofs.combine(np.where(is_first[:, None], points, np.inf), np.minimum)
        return dofs.gathered(points.T).T

    def boundary(self, name_or_number: str | int, *, inner: bool = False) -> NDArray[np.int32]:
        facets = self.facets(name_or_number)
        whole = self._divided
        is_inside = not np.isin(whole.facets(name_or_number), whole.exterior_facets).any()
        return facets if is_inside else facets[np.isin(facets, self.exterior_facets)]

    def _facets_of(self, sides: Indices) -> NDArray[np.int32]:
        return np.unique(dolfinx_mesh.side_facets(self.mesh)[sides]).astype(np.int32)

    def locate(self, points: ArrayLike) -> tuple[Indices, Floats]:
        """Collective. A point goes to the first rank that is nearest, and is else `ELSEWHERE`."""
        cells, reference = super().locate(points)
        gaps = distances(self._grid, cells, reference, np.asarray(points, float))
        gaps[cells == OUTSIDE] = np.inf
        least = self.team.min(gaps)
        rank = self.team.min(np.where(gaps <= least, self.team.rank, self.team.size))
        cells[rank != self.team.rank] = ELSEWHERE
        cells[np.isinf(least)] = OUTSIDE
        return cells, reference


def refined_here(domain: Domain, times: int, *, nested: bool) -> Domain:
    """Collective. Return what this rank holds of a refined mesh: the whole, or its share.

    Negative `times` coarsen it.
    """
    while times < 0:
        domain, times = cast(Domain, domain.coarsened()), times + 1
    if (team := own_team()).size == 1:
        return domain.refined(times, nested=nested)
    return Subdomain.of(domain, times, team)


def _own_cells(grid: Grid, team: Team) -> Indices:
    """Collective. Return the cells that DOLFINx's partitioner gives this rank."""
    edges = len(grid.cells) * np.arange(team.size + 1) // team.size
    cells = np.zeros(0, np.int64)
    if np.diff(edges).all():
        kind = dolfinx.mesh.CellType[grid.cell.shape]
        corners = grid.corners[edges[team.rank] : edges[team.rank + 1]].astype(np.int64)
        most_neighbours: Any = None  # of a facet: a curve or a surface may branch
        partition = dolfinx.mesh.create_cell_partitioner(
            dolfinx.graph.partitioner(), dolfinx.mesh.GhostMode.none, most_neighbours
        )
        team.meet()
        ranks = partition(team.comm, team.size, [kind], [corners.ravel()]).array
        cells = np.flatnonzero(np.concatenate(team.allgather(ranks)) == team.rank)
    if team.any(len(cells) < 2):
        raise too_few_cells(team)
    return cells

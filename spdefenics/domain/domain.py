"""`Domain`: a mesh with its named boundaries and regions."""

import functools
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from spdefenics.domain import dolfinx_mesh, geometry, lookup, refine, shapes
from spdefenics.domain.capacity import require_fit
from spdefenics.domain.grid import Grid, Group
from spdefenics.domain.io.read import read
from spdefenics.domain.locate import Locator
from spdefenics.domain.periodic import glued, periods
from spdefenics.domain.reference import Floats, Indices
from spdefenics.domain.refine import Refinement
from spdefenics.domain.repair.assemble import assemble
from spdefenics.domain.repair.flatten import flattened
from spdefenics.domain.stored_arrays import read_array
from spdefenics.runtime.errors import InputError, warn
from spdefenics.runtime.layout import Layout
from spdefenics.runtime.numbers import whole
from spdefenics.runtime.parallel import IS_ROOT
from spdefenics.runtime.recent import Recent

_MESHES, _LOCATORS = Recent[dolfinx.mesh.Mesh](), Recent[Locator]()
_FEWEST_TO_HALVE = 6  # cells along an axis, since gluing needs three

type Periodic = bool | str | Sequence[Any] | Mapping[Any, Any] | None


class Domain:
    """A mesh in one, two or three dimensions, with named boundaries and regions.

    `source` is the path of a mesh file or of STEP geometry, a DOLFINx mesh, or what
    `dolfinx.io.gmsh` returns. `cell_tags` and `facet_tags` number a DOLFINx mesh's regions and
    boundaries, and `h` is the length of the edges that STEP geometry gets. Every rank holds the
    whole mesh; only gathering a distributed one is collective.

    `periodic` glues opposite sides: it is a list of axes such as `["x"]`, or of pairs of boundaries
    such as `[("left", "right")]`. True means what a file declares, and otherwise every axis.

    >>> Domain.square(4).refined().cells
    128
    """

    refinement: "Refinement[Domain] | None" = None
    _given_mesh: dolfinx.mesh.Mesh | None = None
    _box_shape: "tuple[list[int], shapes.Extent, Periodic] | None" = None
    file: Path | None = None
    ignores_periodicity = False  # its file declares one, and `periodic` was not stated

    def __init__(
        self,
        source: Any,
        *,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        periodic: Periodic = None,
        h: float | None = None,
    ) -> None:
        self._finer: dict[bool, Domain] = {}
        names = None
        if isinstance(periodic, np.ndarray | np.generic):
            periodic = periodic.tolist()
        if h is not None and not isinstance(source, str | os.PathLike):
            raise InputError("h goes with the path of a STEP file. Leave it out.")
        if hasattr(source, "physical_groups"):
            cell_tags = source.cell_tags if cell_tags is None else cell_tags
            facet_tags = source.facet_tags if facet_tags is None else facet_tags
            source, names = source.mesh, source.physical_groups
        if isinstance(source, dolfinx.mesh.Mesh):
            with _about("the DOLFINx mesh"):
                self._grid = flattened(
                    dolfinx_mesh.from_mesh(source, cell_tags, facet_tags, names), _warn
                )
                geometry.require_valid_cells(self._grid)
            if dolfinx_mesh.is_usable(source, self._grid) and not periodic:
                self._given_mesh = source
        elif cell_tags is not None or facet_tags is not None:
            raise InputError("cell_tags and facet_tags go with a DOLFINx mesh. Leave them out.")
        elif isinstance(source, str | os.PathLike):
            with _about(f"the mesh file {source}"):
                self._read(Path(source), periodic, None if h is None else shapes.length("h", h))
        elif isinstance(source, Grid):
            self._grid = source
        else:
            raise InputError(
                "A domain is made from a mesh file's path or a DOLFINx mesh, not from "
                f"{type(source).__name__}. For a built-in shape, call Domain.square or the like."
            )
        if not (self._grid.seams and periodic is True):
            self._grid = glued(self._grid, periodic)

    def _read(self, path: Path, periodic: Periodic, h: float | None) -> None:
        def warn_of_file(message: str) -> None:
            _warn(f"{path}: {message}")

        elements = read(path, h)
        if periodic is True and not elements.periodic:
            raise InputError(
                "it declares no periodic boundaries. Set periodic to the axes, as in "
                '["x", "y"], or to pairs of boundaries, as in [["left", "right"]].'
            )
        self._grid = assemble(elements, warn_of_file, glue=periodic is True).grid
        self.file = path.absolute()
        self.ignores_periodicity = periodic is None and elements.periodic is not None

    @classmethod
    def interval(
        cls, cells: shapes.Counts, *, extent: shapes.Extent = (0, 1), periodic: Periodic = False
    ) -> "Domain":
        """Equal cells on `extent`, with the boundaries left (1) and right (2)."""
        return cls._box(1, cells, extent, periodic)

    @classmethod
    def square(
        cls, cells: shapes.Counts, *, extent: shapes.Extent = (0, 1), periodic: Periodic = False
    ) -> "Domain":
        """A rectangle of triangles, with the boundaries left, right, bottom and top (1 to 4).

        `cells` and `extent` hold for every axis, or are lists with one entry for each.
        `periodic` is True for every axis, or lists some, as in `["x"]`.
        """
        return cls._box(2, cells, extent, periodic)

    @classmethod
    def cube(
        cls, cells: shapes.Counts, *, extent: shapes.Extent = (0, 1), periodic: Periodic = False
    ) -> "Domain":
        """A box of tetrahedra: like `square`, with back (5, lowest z) and front (6) too."""
        return cls._box(3, cells, extent, periodic)

    @classmethod
    def _box(
        cls, dim: int, cells: shapes.Counts, extent: shapes.Extent, periodic: Periodic
    ) -> "Domain":
        grid, mesh = shapes.box(dim, cells, extent)
        domain = cls(grid, periodic=periodic)
        domain._box_shape = shapes.cell_counts(dim, cells), extent, periodic
        if not domain._grid.seams:
            _MESHES.get(domain, lambda: mesh, lambda: domain.fingerprint)
        return domain

    @classmethod
    def disk(cls, h: float, *, radius: float = 1) -> "Domain":
        """A disk about the origin, with edges of about `h` and the boundary outer (1)."""
        return cls(shapes.round_shape(2, h, radius))

    @classmethod
    def ball(cls, h: float, *, radius: float = 1) -> "Domain":
        """A ball about the origin, with edges of about `h` and the boundary outer (1)."""
        return cls(shapes.round_shape(3, h, radius))

    @classmethod
    def sphere(cls, h: float, *, radius: float = 1) -> "Domain":
        """The surface of a ball about the origin, with edges of about `h`. It has no boundary."""
        return cls(shapes.sphere(h, radius))

    @classmethod
    def ellipse(cls, h: float, *, radii: Sequence[float] = (1, 0.5)) -> "Domain":
        """An ellipse with the semi-axes `radii` along x and y, and the boundary outer (1)."""
        return cls(shapes.ellipse(h, radii))

    @classmethod
    def annulus(cls, h: float, *, radii: Sequence[float] = (0.5, 1)) -> "Domain":
        """A ring between two circles, with the boundaries outer (1) and inner (2)."""
        return cls(shapes.annulus(h, radii))

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The whole mesh on this rank alone, with its facets connected to its cells."""
        if self._given_mesh is not None:
            return self._given_mesh
        return _MESHES.get(self, lambda: dolfinx_mesh.to_mesh(self._grid), lambda: self.fingerprint)

    @property
    def dim(self) -> int:
        """The cells' own dimension, which sets Weyl's law, regularity and cost."""
        return self._grid.cell.dim

    @property
    def ambient_dim(self) -> int:
        """The number of coordinates of a point, and so the length of x, b and a gradient."""
        return self._grid.points.shape[1]

    @property
    def cells(self) -> int:
        return len(self._grid.cells)

    @functools.cached_property
    def volume(self) -> float:
        """The mesh's length, area or volume."""
        return geometry.volume(self._grid)

    @functools.cached_property
    def h(self) -> float:
        """The largest distance between two vertices of one cell."""
        return geometry.largest_diameter(self._grid)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of the nodes, cells and groups. Equal digests mean equal dof orders too."""
        return self._grid.fingerprint()

    def fingerprint_like(self, other: "Domain") -> str:
        """Return the fingerprint without those groups that another domain does not have."""
        theirs = other._coarsest._grid  # a refined one may not fit on this rank
        names = {group.name for group in (*theirs.regions, *theirs.boundaries)}
        regions, boundaries = (
            tuple(group for group in groups if group.name in names)
            for groups in (self._grid.regions, self._grid.boundaries)
        )
        return replace(self._grid, regions=regions, boundaries=boundaries).fingerprint()

    @functools.cached_property
    def periods(self) -> Floats:
        """Independent shifts that leave a periodic domain as it is, [period, axis]; else empty."""
        return periods(self._grid)

    @functools.cached_property
    def unwrapped(self) -> "Domain":
        """The same cells with nothing glued, as pictures show them."""
        return Domain(replace(self._grid, seams=())) if self._grid.seams else self

    def dof_coordinates(self, space: dolfinx.fem.FunctionSpace) -> Floats:
        """Return [dof, axis] for a Lagrange space. A glued dof lies at the start of each period."""
        if not self._grid.seams:
            return space.tabulate_dof_coordinates()[:, : self.ambient_dim].copy()
        places = self.cell_points(space.element.interpolation_points).reshape(-1, self.ambient_dim)
        dofs = space.dofmap.list.ravel()
        order = np.lexsort((places @ np.linalg.pinv(self.periods).sum(axis=1), dofs))
        return places[order[np.unique(dofs[order], return_index=True)[1]]]

    def cell_points(self, reference: Floats, cells: Indices | slice = slice(None)) -> Floats:
        """Return where reference points lie in some cells, by default all: [cell, point, axis].

        Unlike the coordinates of a cell's dofs, these do not jump across a periodic domain.
        """
        weights = self._grid.cell.values(reference)
        weights[np.abs(weights) < 1e-14], weights[np.abs(weights - 1) < 1e-14] = 0, 1
        return weights @ self._grid.points[self._grid.cells[cells]]

    @functools.cached_property
    def exterior_facets(self) -> NDArray[np.int32]:
        return dolfinx.mesh.exterior_facet_indices(self.mesh.topology)

    @property
    def region_names(self) -> tuple[str, ...]:
        """The regions' names. A group with no name is listed by its number."""
        return _names(self._grid.regions)

    @functools.cached_property
    def boundary_names(self) -> tuple[str, ...]:
        """The boundaries' names, without those of groups that lie wholly inside."""
        groups = (group for group in self._grid.boundaries if self._facets(group.members)[1].any())
        return _names(groups)

    def region(self, name_or_number: str | int) -> NDArray[np.int32]:
        """Return a region's cells, ascending."""
        return lookup.members(self._grid, "region", name_or_number).astype(np.int32)

    def boundary(self, name_or_number: str | int, *, inner: bool = False) -> NDArray[np.int32]:
        """Return a boundary's exterior facets, ascending. With `inner`, all may lie inside."""
        sides = lookup.members(self._grid, "boundary", name_or_number)
        glued_sides = [seam.members for seam in self._grid.seams]
        if glued_sides and not len(sides := np.setdiff1d(sides, np.concatenate(glued_sides))):
            raise InputError(
                f"The domain is periodic across {name_or_number!r}, so that is no boundary. "
                "Leave it out, or take its axis out of domain.periodic."
            )
        facets, is_exterior = self._facets(sides)
        if not is_exterior.any():
            if inner:
                return facets
            raise InputError(
                f"The group {name_or_number!r} lies wholly inside the domain, so it is no "
                "boundary. Name a group on the outside, or cut a hole in the mesh there."
            )
        if not is_exterior.all():
            _warn(
                f"Part of the group {name_or_number!r} lies inside the domain. "
                "Only its facets on the boundary are used."
            )
        return facets[is_exterior]

    def facets(self, name_or_number: str | int) -> NDArray[np.int32]:
        """Return all the facets of a group, ascending, be they inner or exterior ones."""
        return self._facets(lookup.members(self._grid, "boundary", name_or_number))[0]

    @functools.cached_property
    def interface_names(self) -> tuple[str, ...]:
        """The names of the groups of facets that lie wholly inside, or on a periodic seam."""
        names = _names(self._grid.boundaries)
        return tuple(name for name in names if name not in self.boundary_names)

    def _facets(self, sides: Indices) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        facets = np.unique(dolfinx_mesh.side_facets(self.mesh)[sides]).astype(np.int32)
        return facets, np.isin(facets, self.exterior_facets)

    def read_array(self, name: str, file: str | os.PathLike[str] | None = None) -> fem.Function:
        """Return a point or cell array of a mesh file, by default this domain's, as a function.

        It lies on the unrefined `mesh` if the file has its cells, and else on the file's own mesh.
        Of several times, the first is read.
        """
        if not (path := file or self._coarsest.file):
            raise InputError(f"The domain has no file. Name the one that has {name!r}.")
        with _about(f"the mesh file {path}"):
            return read_array(Path(path), name, self._coarsest._grid, self._coarsest.mesh)

    @property
    def _coarsest(self) -> "Domain":
        """The mesh that was stated, of which this one may be a refinement."""
        return self.refinement.parent._coarsest if self.refinement and not self._box_shape else self

    def coarsened(self) -> "Domain | None":
        """Return the mesh that this one is a refinement of, if there is one.

        A built-in box with even counts of cells is a refinement of the box with half as many.
        """
        if not self.refinement and self._box_shape:
            counts, extent, periodic = self._box_shape
            if all(count % 2 == 0 and count >= _FEWEST_TO_HALVE for count in counts):
                parent = self._box(self.dim, fewer := [n // 2 for n in counts], extent, periodic)
                self.refinement, parent._finer[False] = refine.nesting(self, parent, fewer), self
        return self.refinement.parent if self.refinement else None

    def refined(self, times: int = 1, *, nested: bool = False) -> "Domain":
        """Halve every edge `times` times, keeping the groups.

        A built-in curved shape moves its new boundary nodes onto the true curve. With `nested`
        it becomes its present polygon for good, so that coarse functions are fine ones too.
        """
        if whole("refine", times, 0):
            size = math.log10(self.cells) + min(times, 10**9) * self.dim * math.log10(2)
            require_fit(size, self.dim, f"refine = {times}", "Refine fewer times.")
        domain = self
        for _ in range(int(times)):
            domain = domain._child(snap=bool(domain._grid.curves) and not nested)
        return domain

    def _child(self, snap: bool) -> "Domain":
        if snap not in self._finer:
            grid, parents, kinds = refine.refine(self._grid)
            if snap:
                grid = refine.snapped(grid, self._grid.curves, Layout(len(grid.points)))
            child = Domain(grid)
            child.refinement = Refinement(self, parents, refine.patterns(grid.cell.shape), kinds)
            self._finer[snap] = child
        return self._finer[snap]

    def locate(self, points: ArrayLike) -> tuple[Indices, Floats]:
        """Return each point's cell, or -1 outside, and its reference coordinates [point, axis].

        Points on the boundary are inside. So are those between a built-in shape's polygon and
        its true curve, which are taken to the edge of a cell beside them. On a curve or surface, a
        point within a quarter of the unrefined mesh's `h` is taken to the nearest place on it.
        """
        at = np.asarray(points, dtype=np.float64)
        if at.ndim != 2 or at.shape[1] != self.ambient_dim or not np.isfinite(at).all():
            raise InputError(f"Points must be finite and have the shape (n, {self.ambient_dim}).")
        return self._locator.locate(at)

    @property
    def _locator(self) -> Locator:
        reach = self._coarsest.h / 4
        return _LOCATORS.get(self, lambda: Locator(self._grid, self.mesh, reach=reach))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return the domain as arrays of numbers and text, for `from_arrays`."""
        return self._grid.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Domain":
        """Rebuild a domain from `to_arrays`, with the same order of cells and dofs."""
        return cls(Grid.from_arrays(arrays))

    def __repr__(self) -> str:
        kind = "periodic, " if self._grid.seams else ""
        return f"<Domain: {kind}{self.cells} {self._grid.cell.shape} cells, h = {self.h:.3g}>"


def _names(groups: Iterable[Group]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(group.name.rstrip() for group in groups))  # MED pads its names


@contextmanager
def _about(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot use {source}: {error}") from None


def _warn(message: str) -> None:
    if IS_ROOT:
        warn(message)

"""A field on a mesh, drawn into one panel: a curve, a map, a surface or a cut-away solid."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colorizer import Colorizer
from scipy import ndimage, sparse

from spdefenics.domain.domain import Domain
from spdefenics.results.field_space import Array, FieldSpace
from spdefenics.results.pictures import simplices
from spdefenics.results.pictures.canvas import INK
from spdefenics.results.pictures.raster import Indices, Visible, rasterise
from spdefenics.runtime.errors import InputError

type Angles = tuple[float, float] | None  # the eye's azimuth and elevation, in degrees

_PIXELS = 700  # along the side of a square picture
_MOST_STRETCHED = 10  # a thinner 2D domain is widened, or nothing of it would show
_USUAL_ANGLES = (-58, 26)
_LIGHT = np.array([-0.4, 0.6, 0.7]) / np.linalg.norm([-0.4, 0.6, 0.7])  # right, up, towards the eye
_LUMINANCE = np.array([0.3, 0.59, 0.11])
_CREASE = np.cos(np.radians(40))


class Plane:
    """A 2D mesh seen from above. `aspect` is the picture's width over its height."""

    def __init__(self, fields: FieldSpace) -> None:
        space = fields.display_space
        points = space.tabulate_dof_coordinates()
        width, height = np.ptp(points[:, :2], axis=0)
        self.aspect = float(np.clip(width / height, 1 / _MOST_STRETCHED, _MOST_STRETCHED))
        self._fields = fields
        self._raster = rasterise(points, simplices.of_cells(space), _shape(self.aspect))
        self._outline = points[simplices.of_facets(space, _borders(fields.domain.unwrapped)), :2]

    def draw(self, axes: Axes, values: Array, colours: Colorizer) -> None:
        """Draw a field, given by its stored values."""
        image = self._raster.image(self._fields.displayed(values))
        axes.imshow(
            image,
            colorizer=colours,
            origin="lower",
            extent=self._raster.extent,
            aspect="auto",
            interpolation_stage="rgba",
        )
        outline = LineCollection(list(self._outline), colors=INK, linewidths=0.6, capstyle="round")
        outline.set_clip_on(False)
        axes.add_collection(outline, autolim=False)
        axes.set_box_aspect(1 / self.aspect)
        axes.spines[["left", "bottom"]].set_position(("outward", 4))
        axes.set(xlabel="$x$", ylabel="$y$")
        for name, limits in zip("xy", np.reshape(self._raster.extent, (2, 2)), strict=True):
            # Label a map's large coordinates in full, where matplotlib would use an offset.
            if abs(limits).min() > 100 * np.ptp(limits) > 100:
                axes.ticklabel_format(axis=name, style="plain", useOffset=False)  # type: ignore[arg-type]
                axes.locator_params(axis=name, nbins=3)  # type: ignore[arg-type]


class Wire:
    """A curve in the plane or in space, as a coloured line."""

    def __init__(self, fields: FieldSpace, angles: Angles = None) -> None:
        space = fields.display_space
        points, segments = space.tabulate_dof_coordinates(), simplices.of_cells(space)
        seen = points @ _camera(angles).T if fields.domain.ambient_dim == 3 else points
        self._segments = segments[np.argsort(seen[segments, 2].sum(axis=1))]  # the nearest last
        self._lines, self._fields = seen[self._segments, :2], fields
        width, height = np.ptp(seen[:, :2], axis=0) + 0.1 * np.ptp(seen[:, :2], axis=0).max()
        self.aspect = float(width / height)

    def draw(self, axes: Axes, values: Array, colours: Colorizer) -> None:
        """Draw a field, given by its stored values."""
        shades = colours.to_rgba(self._fields.displayed(values)[self._segments].mean(axis=1))
        for colour, width in (INK, 6), (shades, 5):  # the rim keeps pale colours in sight
            lines = LineCollection(list(self._lines), colors=colour, linewidths=width)
            lines.set_capstyle("round")
            axes.add_collection(lines)
        axes.autoscale()
        axes.set_box_aspect(1 / self.aspect)
        axes.set_aspect("equal", adjustable="datalim")
        axes.set(xlabel="$x$", ylabel="$y$")
        if self._fields.domain.ambient_dim == 3:
            axes.set_axis_off()


class _Lit:
    """Triangles in space, seen from above at a slant. Three rows of `to_vertices` make one."""

    def __init__(
        self,
        fields: FieldSpace,
        angles: Angles,
        nodes: Array,
        to_vertices: sparse.csr_array,
        visible: Visible | None = None,
    ) -> None:
        self._fields, self._to_vertices = fields, to_vertices
        seen = to_vertices @ nodes @ _camera(angles).T
        width, height = np.ptp(seen[:, :2], axis=0)
        if min(width, height) < 1e-6 * max(width, height):
            raise InputError("view: the surface is seen edge-on from there. Choose other angles.")
        self.aspect = float(width / height)
        triangles = np.arange(len(seen)).reshape(-1, 3)
        self._raster = rasterise(seen, triangles, _shape(self.aspect), visible)
        self._light, self._creases = self._lighting(seen.reshape(-1, 3, 3))
        covered = self._raster.triangle >= 0
        self._outline = covered & ~ndimage.binary_erosion(covered, iterations=2)

    def image(self, values: Array) -> Array:
        """Return the value that each pixel shows, NaN beside the body."""
        return self._raster.image(self._to_vertices @ self._fields.displayed(values))

    def draw(self, axes: Axes, values: Array, colours: Colorizer) -> None:
        """Draw a field, given by its stored values."""
        image = colours.to_rgba(self.image(values))
        dark = np.median(image[self._creases, :3] @ _LUMINANCE) < 0.25
        image[..., :3] *= 0.7 + 0.3 * self._light[..., None]
        # A faint gloss and pale creases keep the shape of a dark body readable.
        image[..., :3] += 0.16 * self._light[..., None] ** 4 * (1 - image[..., :3])
        image[self._creases, :3] = 0.65 if dark else 0.15
        image[self._outline] = (0.15, 0.15, 0.15, 1)
        axes.imshow(image.astype(np.float32), origin="lower", extent=self._raster.extent)
        axes.set_axis_off()

    def _lighting(self, corners: Array) -> tuple[Array, np.ndarray]:
        """Return how squarely each pixel is lit, and whether it lies on a crease or a step."""
        raster = self._raster
        covered = raster.triangle >= 0
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals *= np.where(normals[:, 2:] < 0, -1, 1)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        normals = normals[raster.triangle] * covered[..., None]
        depth = np.where(covered, raster.depth, 0)
        pixel = (raster.extent[1] - raster.extent[0]) / depth.shape[1]
        edges = np.zeros_like(covered)
        for axis in (0, 1):
            beside = np.roll(normals, 1, axis)
            bent = np.einsum("ijk,ijk->ij", normals, beside) < _CREASE
            facing = np.minimum(normals[..., 2], beside[..., 2])
            stepped = np.abs(depth - np.roll(depth, 1, axis)) * facing > 3 * pixel
            edges |= covered & (bent | stepped)
        edges = ndimage.binary_dilation(edges, np.ones((2, 2), dtype=bool))
        return np.clip(normals @ _LIGHT, 0, 1), edges


class Surface(_Lit):
    """A curved surface, of which the side towards the eye shows."""

    def __init__(self, fields: FieldSpace, angles: Angles = None) -> None:
        space = fields.display_space
        nodes, triangles = space.tabulate_dof_coordinates(), simplices.of_cells(space)
        to_vertices = sparse.eye_array(len(nodes), format="csr")[triangles.ravel()]
        super().__init__(fields, angles, nodes - nodes.mean(axis=0), to_vertices)


class Solid(_Lit):
    """A 3D mesh without the upright quarter nearest to the eye, so that its inside shows."""

    def __init__(self, fields: FieldSpace, angles: Angles = None) -> None:
        space = fields.display_space
        nodes = space.tabulate_dof_coordinates()
        # Cut slightly off centre: a face of the mesh in a cut's plane would be drawn speckled.
        nodes = nodes - (nodes.min(axis=0) + 0.499999 * np.ptp(nodes, axis=0))
        towards = np.where(_camera(angles)[2, :2] > 0, 1, -1)

        skin = simplices.of_facets(space, fields.domain.unwrapped.exterior_facets)
        tetrahedra = simplices.of_cells(space)
        parts = [sparse.eye_array(len(nodes), format="csr")[skin.ravel()]]
        parts += [simplices.cut(tetrahedra, nodes[:, axis]) for axis in range(2)]
        to_vertices = sparse.vstack(parts, format="csr")
        corners = (to_vertices @ nodes).reshape(-1, 3, 3)
        margin = 1e-9 * np.ptp(nodes[:, :2], axis=0)

        def visible(triangles: Indices, barycentric: Array) -> np.ndarray:
            points = np.einsum("nk,nkd->nd", barycentric, corners[triangles])
            in_corner = (points[:, :2] * towards > -margin).all(axis=1)
            return in_corner == (triangles >= len(skin))

        super().__init__(fields, angles, nodes, to_vertices, visible)


def view_of(fields: FieldSpace, angles: Angles = None) -> Wire | Plane | Surface | Solid:
    """Return the view that suits a mesh with two or three coordinates."""
    domain = fields.domain
    if domain.dim == 2:
        return Plane(fields) if domain.ambient_dim == 2 else Surface(fields, angles)
    return Wire(fields, angles) if domain.dim == 1 else Solid(fields, angles)


def draw_compass(axes: Axes, angles: Angles) -> None:
    """Show the directions of x, y and z at the panel's lower left."""
    arrow = {"arrowstyle": "<-", "color": INK, "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0}
    for name, direction in zip("xyz", _camera(angles)[:2].T, strict=True):
        if np.hypot(*direction) < 0.2:  # it points at the eye
            continue
        axes.annotate(
            f"${name}$",
            xy=(-0.08, 0),
            xycoords="axes fraction",
            xytext=tuple(direction * 34),
            textcoords="offset points",
            arrowprops=arrow,
            ha="center",
            va="center",
        )


def _borders(domain: Domain) -> Indices:
    """Return the facets that bound the domain or one of its regions."""
    sides = domain.mesh.topology.connectivity(2, 1).array.reshape(domain.cells, -1)
    borders: list[Indices] = [domain.exterior_facets]
    for name in domain.region_names:
        borders.append(np.flatnonzero(np.bincount(sides[domain.region(name)].ravel()) == 1))
    return np.unique(np.concatenate(borders))


def _shape(aspect: float) -> tuple[int, int]:
    stretch = np.sqrt(np.clip(aspect, 0.01, 100))
    return round(_PIXELS / stretch), round(_PIXELS * stretch)


def _camera(angles: Angles = None) -> Array:
    """Return the directions right, up and towards the eye, as rows."""
    azimuth, elevation = np.radians(angles or _USUAL_ANGLES)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    level = np.array([np.cos(azimuth), np.sin(azimuth), 0])
    eye = np.cos(elevation) * level + [0, 0, np.sin(elevation)]
    return np.array([right, np.cross(eye, right), eye])

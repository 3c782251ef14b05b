"""The built-in shapes: boxes from DOLFINx, curved shapes from gmsh, and the sphere's surface."""

import hashlib
import importlib.metadata
import math
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from spdefenics.domain import dolfinx_mesh
from spdefenics.domain.capacity import require_fit
from spdefenics.domain.grid import Grid, Group
from spdefenics.domain.io import gmsh_calls
from spdefenics.domain.io.gmsh_files import read_geo
from spdefenics.domain.reference import Floats, Indices, reference_cell
from spdefenics.domain.repair.assemble import assemble
from spdefenics.runtime import files
from spdefenics.runtime.errors import ComputationError, InputError
from spdefenics.runtime.numbers import finite, is_list, whole, wrong

type Counts = float | Sequence[float]
type Extent = Sequence[float] | Sequence[Sequence[float]]

_SIDES = ("left", "right", "bottom", "top", "back", "front")
_MEAN_EDGE = 1.2  # on the unit sphere, times the number of cuts
_FEWEST_PER_TURN = 8  # cells round a curve, however large h is


def box(dim: int, cells: Counts, extent: Extent) -> tuple[Grid, dolfinx.mesh.Mesh]:
    counts, bounds = cell_counts(dim, cells), _bounds(dim, extent)
    size = sum(map(math.log10, [math.factorial(dim), *counts]))
    require_fit(size, dim, f"domain.cells = {cells}", "Use fewer cells.")
    if (np.ptp(bounds, axis=1) / counts < 1e-12 * np.abs(bounds).max(axis=1)).any():
        raise InputError(
            f"domain.extent = {extent} is too narrow for its distance from the origin: rounding "
            "would distort the cells. Move it nearer to the origin."
        )
    # DOLFINx takes a length under 1e-15 for 0. A power of 2 scales without rounding.
    units = 2.0 ** np.round(np.log2(np.ptp(bounds, axis=1)))
    corners = bounds.T / units
    if dim == 1:
        mesh = dolfinx.mesh.create_interval(MPI.COMM_SELF, counts[0], corners[:, 0])
    else:
        create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
        mesh = create(MPI.COMM_SELF, list(corners), counts)
    mesh.geometry.x[:, :dim] *= units
    grid = dolfinx_mesh.from_mesh(mesh)
    exterior = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    sides = np.flatnonzero(np.isin(dolfinx_mesh.side_facets(mesh), exterior))
    centres = grid.side_centres(sides)
    walls = np.abs(centres[:, :, None] - bounds).reshape(len(sides), -1).argmin(axis=1)
    groups = tuple(Group(_SIDES[i], i + 1, sides[walls == i]) for i in range(2 * dim))
    return replace(grid, boundaries=groups), mesh


def round_shape(dim: int, h: float, radius: float) -> Grid:
    return _curved(h, (length("radius", radius),) * dim)


def sphere(h: float, radius: float) -> Grid:
    """Cut the faces of an icosahedron into equal triangles."""
    h, radius = length("h", h), length("radius", radius)
    cuts = max(2, math.ceil(_MEAN_EDGE * radius / h - 1e-9))
    require_fit(math.log10(20) + 2 * math.log10(cuts), 2, f"domain.h = {h:g}", "Use a larger h.")
    corners, faces = _icosahedron()
    lattice, triangles = _cut_triangle(cuts)
    # A node is a whole-numbered mix of the 12 corners, so that faces share theirs exactly.
    mixes = lattice @ np.eye(len(corners), dtype=np.int32)[faces]
    mixes, nodes = np.unique(mixes.reshape(-1, len(corners)), axis=0, return_inverse=True)
    points = sum(np.outer(mix, corner) for mix, corner in zip(mixes.T, corners, strict=True))
    points = radius * points / np.linalg.norm(points, axis=1, keepdims=True)
    cells = nodes.reshape(len(faces), -1)[:, triangles].reshape(-1, 3)
    return Grid(reference_cell("triangle", 1), points, cells, curves=((radius,) * 3,)).renumbered()


def ellipse(h: float, radii: Sequence[float]) -> Grid:
    axes = _two_radii(radii)
    if max(axes) > 1000 * min(axes):
        raise InputError(f"domain.radii = {radii} is too slender. Keep their ratio under 1000.")
    return _curved(h, axes)


def annulus(h: float, radii: Sequence[float]) -> Grid:
    inner, outer = _two_radii(radii)
    if not 1e-5 * outer <= inner <= (1 - 1e-5) * outer:
        raise InputError(
            f"domain.radii must be (inner, outer), with inner/outer between 0.00001 and 0.99999, "
            f"not {radii}."
        )
    return _curved(h, (outer, outer), (inner, inner))


def _curved(h: float, *curves: tuple[float, ...]) -> Grid:
    """Mesh the inside of the first curve, less that of the second."""
    h, dim, scale = length("h", h), len(curves[0]), max(curves[0])
    # gmsh's tolerances are absolute, so it meshes the shape at unit size.
    outer, *holes = (np.array(radii) / scale for radii in curves)
    size = min(h / scale, 1.0)
    measure = outer.prod() - sum(hole.prod() for hole in holes)
    cells = math.log10((7.3 if dim == 2 else 19) * measure) - dim * math.log10(size)
    require_fit(cells, dim, f"domain.h = {h:g}", "Use a larger h.")
    if dim == 3:
        size = min(size, 2 * math.pi / _FEWEST_PER_TURN)
        script = 'Sphere(1) = {0, 0, 0, 1};\nPhysical Surface("outer", 1) = {1};\n'
    else:
        script = _outline(1, "outer", *outer)
        for hole in holes:
            script += _outline(2, "inner", *hole)
            size = min(size, math.sqrt(1 - hole[0]))  # longer chords would cut the inner circle
        script += f"Plane Surface(1) = {{1:{len(curves)}}};\n"
    grid = _meshed(
        f'SetFactory("{"OpenCASCADE" if dim == 3 else "Built-in"}");\n{script}'
        f"Mesh.MeshSizeMax = {size};\nMesh.MeshSizeFromPoints = 0;\n"
        f"Mesh.MinimumCirclePoints = {_FEWEST_PER_TURN + 1};\n"
    )
    return replace(grid, points=grid.points * scale, curves=curves)


def _meshed(script: str) -> Grid:
    """Mesh a gmsh script. The first rank to ask does the work, and caches it."""
    version = next((d.version for d in importlib.metadata.distributions(name="gmsh")), "")
    recipe = f"{version}{script}".encode() + Path(gmsh_calls.__file__).read_bytes()
    cached = files.cache_folder("meshes") / f"{hashlib.sha256(recipe).hexdigest()[:32]}.npz"
    with files.locked(cached.with_suffix(".lock")):
        if arrays := files.read_arrays(cached):
            return Grid.from_arrays(arrays)
        with tempfile.TemporaryDirectory(prefix="spdefenics-") as folder:
            Path(folder, "shape.geo").write_text(script)
            grid = assemble(read_geo(Path(folder, "shape.geo"))).grid
        with suppress(ComputationError):
            files.write_arrays(cached, grid.to_arrays())
    return grid


def _outline(number: int, name: str, a: float, b: float) -> str:
    """Return gmsh's text for an ellipse of four arcs, which puts a node on each half-axis."""
    n = 10 * number
    ends = [(0, 0), (a, 0), (0, b), (-a, 0), (0, -b)]
    lines = [f"Point({n + i}) = {{{x}, {y}, 0}};" for i, (x, y) in enumerate(ends)]
    for i in range(1, 5):
        arc = [n + i, n, n + i % 4 + 1]
        if a != b:
            arc.insert(2, n + (1 if a > b else 2))
        kind = "Circle" if a == b else "Ellipse"
        lines.append(f"{kind}({n + i}) = {{{', '.join(map(str, arc))}}};")
    lines.append(f"Curve Loop({number}) = {{{n + 1}:{n + 4}}};")
    lines.append(f'Physical Curve("{name}", {number}) = {{{n + 1}:{n + 4}}};')
    return "\n".join(lines) + "\n"


def cell_counts(dim: int, cells: Any) -> list[int]:
    """Return a box's cells along each axis."""
    counts = cells if is_list(cells) else [cells] * dim
    if len(counts) != dim:
        raise wrong("domain.cells", cells, f"one number, or one for each axis ({dim} here)")
    return [whole("domain.cells", count, 1) for count in counts]


def _bounds(dim: int, extent: Any) -> np.ndarray:
    key = "domain.extent"
    pairs = extent if is_list(extent) and any(map(is_list, extent)) else [extent] * dim
    if len(pairs) == dim and all(is_list(pair) and len(pair) == 2 for pair in pairs):
        bounds = np.array([[finite(key, end) for end in pair] for pair in pairs])
        if np.abs(bounds).max() < 1e50 and np.diff(bounds).min() > 1e-50:
            return bounds
    raise wrong(
        key, extent, f"[low, high] with low < high, or one such pair for each axis ({dim} here)"
    )


def length(key: str, value: Any) -> float:
    """Check the length that `domain.key` gives."""
    if not 1e-50 < (result := finite(f"domain.{key}", value)) < 1e50:
        raise wrong(f"domain.{key}", value, "a number above 0, between 1e-50 and 1e50")
    return result


def _two_radii(radii: Any) -> tuple[float, float]:
    if not is_list(radii) or len(radii) != 2:
        raise wrong("domain.radii", radii, "two numbers, as in [0.5, 1]")
    return length("radii", radii[0]), length("radii", radii[1])


def _icosahedron() -> tuple[Floats, Indices]:
    """Return corners at the poles and on two rings of five, and faces that turn outwards."""
    # Square roots round alike on every machine, which sines need not: the fingerprint stays.
    root = math.sqrt(5)
    cos36, cos72 = (root + 1) / 4, (root - 1) / 4
    sin36, sin72 = math.sqrt(1 - cos36 * cos36), math.sqrt(1 - cos72 * cos72)
    turns = [(1, 0), (cos72, sin72), (-cos36, sin36), (-cos36, -sin36), (cos72, -sin72)]
    north = np.array([(0, 0, root), *((2 * x, 2 * y, 1) for x, y in turns)])
    i = np.arange(5)
    here, after, below = 1 + i, 1 + (i + 1) % 5, 7 + (i + 3) % 5
    faces = np.vstack([np.column_stack(f) for f in [(0 * i, here, after), (here, below, after)]])
    return np.vstack([north, -north]), np.vstack([faces, (faces[:, ::-1] + 6) % 12])


def _cut_triangle(cuts: int) -> tuple[Indices, Indices]:
    """Return a triangle's lattice points, as weights that sum to `cuts`, and its pieces."""
    i, j = np.nonzero(np.add.outer(np.arange(cuts + 1), np.arange(cuts + 1)) <= cuts)
    number = np.full((cuts + 2, cuts + 2), -1)
    number[i, j] = np.arange(len(i))
    right, up, far = number[i + 1, j], number[i, j + 1], number[i + 1, j + 1]
    triangles = np.column_stack([number[i, j], right, up, right, far, up]).reshape(-1, 3)
    weights = np.column_stack([cuts - i - j, i, j]).astype(np.int32)
    return weights, triangles[(triangles >= 0).all(axis=1)]

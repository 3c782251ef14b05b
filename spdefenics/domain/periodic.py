"""Periodic meshes: find the sides that are translates of each other, and glue their vertices.

Only the topology is glued, and the cells stay where they are. So every function space on the mesh
is periodic by itself, the glued facets are inner ones, and no solver needs a constraint.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spdefenics.domain import lookup
from spdefenics.domain.geometry import show
from spdefenics.domain.grid import Grid, Group, label_sets
from spdefenics.domain.reference import Floats, Indices
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.numbers import is_list, wrong

_KEY = "domain.periodic"
_MISMATCH = 1e-3  # of the shortest edge there: loose enough for coordinates saved to six digits
_FORMS = 'true, axes such as ["x"], or pairs of boundaries such as [["left", "right"]]'
_REMESH = "In gmsh, declare them with Periodic Curve or Periodic Surface, and mesh again."


def glued(grid: Grid, stated: Any) -> Grid:
    """Glue the axes, or the pairs of boundaries, that `stated` lists."""
    axes = list("xyz"[: grid.points.shape[1]])
    entries = _entries(stated, axes)
    exterior = grid.exterior_sides() if entries else np.empty(0, dtype=np.int64)
    seams = list(grid.seams)
    for entry in entries:
        if isinstance(entry, str):
            seams += _ends(grid, exterior, entry)
            continue
        for name in entry:
            try:
                sides = lookup.members(grid, "boundary", name)
            except InputError as error:
                raise InputError(f"{_KEY}: {error}") from None
            seams.append(Group(str(name), 0, np.intersect1d(sides, exterior)))
    return _checked(replace(grid, seams=tuple(seams))) if entries else grid


def _entries(stated: Any, axes: list[str]) -> list[Any]:
    """Return a list of axes' letters and pairs of boundaries."""
    if stated is None or isinstance(stated, bool | np.bool_):
        return axes if stated else []
    if isinstance(stated, Mapping):
        return list(stated.items())
    entries = list(stated) if is_list(stated) else [stated]
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != len(axes):
            raise wrong(_KEY, stated, f"one true or false for each axis ({len(axes)} here)")
        return list(itertools.compress(axes, entries))
    letters = [entry.strip().lower() if isinstance(entry, str) else "" for entry in entries]
    if len(entries) == 2 and not any(map(is_list, entries)) and not set(letters) <= set("xyz"):
        return [entries]
    result: list[Any] = []
    for entry, letter in zip(entries, letters, strict=True):
        if letter in axes:
            if letter not in result:
                result.append(letter)
        elif letter in ("y", "z"):
            raise InputError(f"{_KEY}: there is no {letter} in {len(axes)}D. Leave it out.")
        elif is_list(entry) and len(entry) == 2:
            result.append(entry)
        else:
            raise wrong(_KEY, stated, _FORMS)
    return result


def _ends(grid: Grid, exterior: Indices, axis: str) -> list[Group]:
    """Return the sides at the lowest and at the highest value of a coordinate."""
    along = grid.points[:, "xyz".index(axis)]
    corners, reach = along[grid.side_corners(exterior)], _tolerance(grid, exterior)
    return [
        Group(f"{axis} = {end:g}", 0, exterior[(np.abs(corners - end) <= reach).all(axis=1)])
        for end in (along.min(), along.max())
    ]


def as_declared(grid: Grid, links: Sequence[Indices]) -> Grid:
    """Glue the sides whose nodes a file pairs up. Each link holds rows of (node, its copy)."""
    exterior = grid.exterior_sides()
    corners, reach = grid.side_corners(exterior), _tolerance(grid, exterior)
    by_shift: list[tuple[Floats, list[Indices]]] = []
    for link in filter(len, links):
        steps = grid.points[link[:, 1]] - grid.points[link[:, 0]]
        if np.ptp(steps, axis=0).max() > reach:
            raise InputError(
                f"its periodic nodes near {show(grid.points[link[0, 0]])} are turned or mirrored "
                "copies, and only shifted ones can be glued. Mesh the whole domain, or name the "
                f"shifted boundaries in {_KEY}."
            )
        sign = np.sign(steps[0, (np.abs(steps[0]) > reach).argmax()])
        shift, forward = sign * steps[0], link if sign > 0 else link[:, ::-1]
        alike = [rows for known, rows in by_shift if np.abs(shift - known).max() <= reach]
        if alike:
            alike[0].append(forward)
        else:
            by_shift.append((shift, [forward]))
    seams: list[Group] = []
    for _, rows in by_shift:
        ends = [exterior[np.isin(corners, nodes).all(axis=1)] for nodes in np.vstack(rows).T]
        if any(map(len, ends)):  # a shift that links only corners spans no side
            seams += [Group("", 0, sides) for sides in ends]
    if not seams:
        raise InputError(f"its periodic nodes pair up no boundaries. {_REMESH}")
    return _checked(replace(grid, seams=tuple(seams)))


def _checked(grid: Grid) -> Grid:
    """Refuse seams that do not fit, or that would make two different edges one."""
    for source, image in _pairs(grid):
        _require_translates(grid, source, image)
    sides = np.concatenate([seam.members for seam in grid.seams])
    if len(np.unique(sides)) < len(sides):
        raise InputError(f"{_KEY}: a boundary is glued twice, or to itself. Name each one once.")
    vertices = representatives(grid)
    on_seam = np.isin(grid.corners, grid.side_corners(sides)).any(axis=1)
    pairs = list(itertools.combinations(range(grid.corners.shape[1]), 2))
    edges = grid.corners[on_seam][:, pairs].reshape(-1, 2)
    edges = np.take_along_axis(edges, np.argsort(vertices[edges], axis=1), axis=1)
    steps = grid.points[edges[:, 1]] - grid.points[edges[:, 0]]
    labels = label_sets(vertices[edges])
    first = np.unique(labels, return_index=True)[1][labels]
    is_loop = vertices[edges[:, 0]] == vertices[edges[:, 1]]
    if is_loop.any() or np.abs(steps - steps[first]).max() > 10 * _tolerance(grid, sides):
        raise InputError(
            f"{_KEY}: a period must be at least 3 cells long, and here it is shorter. "
            "Use more cells along it."
        )
    periods(grid)
    return grid


def _require_translates(grid: Grid, source: Group, image: Group) -> None:
    what = f"{source.name!r} and {image.name!r}" if source.name else "its periodic boundaries"
    counts = len(source.members), len(image.members)
    if not min(counts):
        raise InputError(
            f"{_KEY}: {what} must both be facets on the outside of the mesh, but have "
            f"{counts[0]} and {counts[1]} of them. Name two boundaries that face each other."
        )
    nodes, copies, gaps = _copies(grid, source, image)
    moved = copies[np.searchsorted(nodes, grid.side_corners(source.members))]
    labels = label_sets(np.vstack([moved, grid.side_corners(image.members)]))
    if counts[0] != counts[1]:
        fault = f"they have {counts[0]} and {counts[1]} facets"
    elif gaps.max() > _tolerance(grid, source.members):
        fault = f"the node at {show(grid.points[nodes[gaps.argmax()]])} has no counterpart"
    elif (np.bincount(labels) != 2).any():
        fault = "their nodes match, but are joined into other facets"
    else:
        return
    raise InputError(f"{_KEY}: {what} must be shifted copies of each other, but {fault}. {_REMESH}")


def representatives(grid: Grid) -> Indices:
    """Return for each node the lowest-numbered one that it is glued to, or else itself."""
    lowest = np.arange(len(grid.points))
    links = [_copies(grid, *pair)[:2] for pair in _pairs(grid)]
    while any((lowest[nodes] != lowest[copies]).any() for nodes, copies in links):
        for nodes, copies in links:
            lowest[nodes] = lowest[copies] = np.minimum(lowest[nodes], lowest[copies])
    return lowest


def periods(grid: Grid) -> Floats:
    """Return [period, axis]: independent shifts, of which every seam's is a whole combination."""
    shifts = [_forward(_shift(grid, *pair)) for pair in _pairs(grid)]
    basis = np.empty((0, grid.points.shape[1]))
    for shift in sorted(shifts, key=np.linalg.norm):
        weights = np.linalg.lstsq(basis.T, shift)[0]
        if np.linalg.norm(weights @ basis - shift) > _MISMATCH * np.linalg.norm(shift):
            basis = np.vstack([basis, shift])
        elif np.abs(weights - weights.round()).max() > _MISMATCH:
            raise InputError(
                f"{_KEY}: the shift {show(shift)} is no whole combination of the others, so copies "
                "of the domain would overlap. Glue only boundaries that tile."
            )
    return basis[np.argsort(np.abs(basis).argmax(axis=1), kind="stable")]


def _pairs(grid: Grid) -> list[tuple[Group, Group]]:
    return list(zip(grid.seams[::2], grid.seams[1::2], strict=True))


def _shift(grid: Grid, source: Group, image: Group) -> Floats:
    start, end = (
        grid.points[grid.side_corners(seam.members)].min(axis=(0, 1)) for seam in (source, image)
    )
    return end - start


def _forward(shift: Floats) -> Floats:
    """Clear a shift of rounding errors, and turn it so that its first component is positive."""
    shift = np.where(np.abs(shift) > 1e-9 * np.abs(shift).max(), shift, 0)
    return shift * np.sign(shift[(shift != 0).argmax()]) + 0.0


def _copies(grid: Grid, source: Group, image: Group) -> tuple[Indices, Indices, Floats]:
    """Return the vertices of `source`, the nearest of `image` once shifted, and their gaps."""
    from scipy.spatial import KDTree  # slow to import

    nodes, others = (np.unique(grid.side_corners(seam.members)) for seam in (source, image))
    moved = grid.points[nodes] + _shift(grid, source, image)
    gaps, nearest = KDTree(grid.points[others]).query(moved)
    return nodes, others[nearest], gaps


def _tolerance(grid: Grid, sides: Indices) -> float:
    corners = grid.points[grid.corners[sides // len(grid.cell.facets)]]
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    return _MISMATCH * float(edges.min(initial=np.inf))

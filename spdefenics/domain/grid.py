"""A mesh as plain arrays: the form in which it is checked, refined, hashed and stored."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from spdefenics.domain.reference import Cell, Floats, Indices, reference_cell
from spdefenics.runtime.errors import InputError


class Group(NamedTuple):
    """A physical group. Without a name of its own it is called by its number."""

    name: str
    number: int
    members: Indices  # ascending


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells of one type, and their groups.

    A region's members are cells. A boundary's are sides, `cell * facets per cell + local facet`,
    which unlike facet numbers do not depend on a library. `curves[i]`, if any, holds the semi-axes
    of the ellipsoid about the origin on which boundary `i` truly lies, or on which a closed surface
    does. `seams` are sets of sides, two by two: each second one is a shifted copy of the one before
    it, and is glued to it.
    """

    cell: Cell
    points: Floats  # [node, axis]
    cells: Indices  # [cell, local node]
    regions: tuple[Group, ...] = ()
    boundaries: tuple[Group, ...] = ()
    curves: tuple[tuple[float, ...], ...] = ()
    seams: tuple[Group, ...] = ()

    @property
    def is_embedded(self) -> bool:
        """Whether the cells form a curve or a surface in a space of more dimensions."""
        return self.points.shape[1] > self.cell.dim

    @property
    def corners(self) -> Indices:
        """The nodes that are vertices, as [cell, local vertex]."""
        return self.cells[:, : len(self.cell.vertices)]

    def side_corners(self, sides: Indices | None = None) -> Indices:
        """Return [side, vertex] for the given sides, or for all."""
        facets = self.cell.facets
        if sides is None:
            return self.cells[:, facets].reshape(-1, facets.shape[1])
        return self.cells[(sides // len(facets))[:, None], facets[sides % len(facets)]]

    def side_centres(self, sides: Indices) -> Floats:
        return self.points[self.side_corners(sides)].mean(axis=1)

    def exterior_sides(self) -> Indices:
        """Return the sides that have no neighbour, the seams among them."""
        labels = label_sets(self.side_corners())
        return np.flatnonzero(np.bincount(labels)[labels] == 1)

    def renumbered(self) -> Self:
        """Number the nodes as the cells first use them, and drop the unused ones."""
        first_use = np.full(len(self.points), self.cells.size)
        np.minimum.at(first_use, self.cells.ravel(), np.arange(self.cells.size))
        order = np.argsort(first_use)[: np.count_nonzero(first_use < self.cells.size)]
        numbers = np.empty(len(self.points), dtype=np.int32)
        numbers[order] = np.arange(len(order))
        return replace(self, points=self.points[order], cells=numbers[self.cells])

    def reordered(self, order: Indices) -> Self:
        """Return the grid whose cell `i` is this one's cell `order[i]`."""
        position, sides = np.argsort(order), len(self.cell.facets)

        def moved(groups: tuple[Group, ...], width: int) -> tuple[Group, ...]:
            return tuple(
                Group(name, number, np.sort(position[members // width] * width + members % width))
                for name, number, members in groups
            )

        return replace(
            self,
            cells=self.cells[order],
            regions=moved(self.regions, 1),
            boundaries=moved(self.boundaries, sides),
            seams=moved(self.seams, sides),
        ).renumbered()

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        arrays: dict[str, NDArray[Any]] = {
            "cell_type": np.array(self.cell.shape),
            "degree": np.array(self.cell.degree, dtype=np.int64),
            "points": self.points + 0.0,  # a copy, with no negative zero
            "cells": self.cells.astype(np.int32),
        }
        kinds = {"region": self.regions, "boundary": self.boundaries, "seam": self.seams}
        for kind, groups in kinds.items():
            if groups:
                names, numbers, members = zip(*groups, strict=True)
                arrays[f"{kind}_names"] = np.array(names)
                arrays[f"{kind}_numbers"] = np.array(numbers, dtype=np.int64)
                arrays[f"{kind}_sizes"] = np.array([len(m) for m in members], dtype=np.int64)
                arrays[f"{kind}_members"] = np.concatenate(members).astype(np.int64)
        if self.curves:
            arrays["curves"] = np.array(self.curves, dtype=np.float64)
        if self.is_embedded:
            arrays["ambient_dim"] = np.array(self.points.shape[1], dtype=np.int64)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        try:
            cell = reference_cell(np.asarray(arrays["cell_type"]).item(), int(arrays["degree"]))
            axes = int(arrays.get("ambient_dim", cell.dim))
            points = np.array(arrays["points"], dtype=np.float64).reshape(-1, axes)
            cells = _below(len(points), arrays["cells"]).reshape(-1, len(cell.nodes))
            regions = _stored_groups(arrays, "region", len(cells))
            boundaries = _stored_groups(arrays, "boundary", len(cells) * len(cell.facets))
            seams = _stored_groups(arrays, "seam", len(cells) * len(cell.facets))
            curves = tuple(map(tuple, np.asarray(arrays.get("curves", ())).tolist()))
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"The stored mesh is damaged ({type(error).__name__}: {error}). "
                "Restore the file from a copy, or run the study again."
            ) from None
        return cls(cell, points, cells, regions, boundaries, curves, seams).renumbered()

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for key, array in sorted(self.to_arrays().items()):
            digest.update(f"{key}{array.shape}".encode())
            digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
        return digest.hexdigest()


def _below(limit: int, values: Any) -> Indices:
    indices = np.array(values, dtype=np.int64)
    if indices.min() < 0 or indices.max() >= limit:
        raise ValueError("an index is out of range")
    return indices


def _stored_groups(arrays: Mapping[str, Any], kind: str, limit: int) -> tuple[Group, ...]:
    if f"{kind}_names" not in arrays:
        return ()
    names, numbers, sizes = (
        np.asarray(arrays[f"{kind}_{part}"]).tolist() for part in ("names", "numbers", "sizes")
    )
    members = np.split(_below(limit, arrays[f"{kind}_members"]), np.cumsum(sizes)[:-1])
    return tuple(Group(*group) for group in zip(names, numbers, members, strict=True))


def first_uses(cells: Indices) -> tuple[Indices, Indices]:
    """Return, for each node of cells[cell, place], the first cell that has it and its place."""
    return np.divmod(np.unique(cells, return_index=True)[1], cells.shape[1])


def label_sets(rows: Indices) -> Indices:
    """Label rows of node numbers 0, 1, ... so that rows with the same nodes share a label."""
    rows = np.sort(rows, axis=1)
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_inverse=True)[1]

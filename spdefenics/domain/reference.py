"""Reference cells in Basix's numbering, which is also that of DOLFINx."""

import functools
from dataclasses import dataclass

import basix
import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.integer]

SHAPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


@dataclass(frozen=True, eq=False)
class Cell:
    """A reference cell with the Lagrange element that maps it into space."""

    shape: str
    degree: int
    dim: int
    is_simplex: bool
    vertices: Floats
    nodes: Floats  # the vertices come first
    facets: Indices  # [facet, vertex]
    element: basix.finite_element.FiniteElement

    @property
    def is_affine(self) -> bool:
        return self.is_simplex and self.degree == 1

    def values(self, points: Floats) -> Floats:
        """Return the basis functions as [point, node]."""
        return self._tabulate(0, points)[0]

    def gradients(self, points: Floats) -> Floats:
        """Return the basis functions' gradients as [point, axis, node]."""
        return self._tabulate(1, points)[1:].transpose(1, 0, 2)

    def _tabulate(self, order: int, points: Floats) -> Floats:
        table = self.element.tabulate(order, np.ascontiguousarray(points))
        return np.asarray(table, dtype=np.float64)[..., 0]

    def clipped(self, points: Floats) -> Floats:
        """Bring reference points that lie a little outside the cell onto its edge."""
        if not self.is_simplex:
            return points.clip(0, 1)
        return points.clip(0) / points.clip(0).sum(axis=1, keepdims=True).clip(1)

    def facet_levels(self, points: Floats) -> Floats:
        """Return [..., facet]: zero on that facet, negative on the cell's side of it."""
        if self.is_simplex and self.dim > 1:
            return np.concatenate([points.sum(-1, keepdims=True) - 1, -points], axis=-1)
        centres = self.vertices[self.facets].mean(axis=1)
        return points @ (2 * centres - 1).T - (centres.max(axis=1) == 1)


@functools.cache
def reference_cell(shape: str, degree: int) -> Cell:
    kind = basix.CellType[shape]
    variant = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, kind, degree, variant)
    vertices = np.asarray(basix.geometry(kind), dtype=np.float64)
    dim = vertices.shape[1]
    nodes = np.round(2 * np.asarray(element.points, dtype=np.float64)) / 2
    facets = np.array(basix.topology(kind)[dim - 1])
    return Cell(shape, degree, dim, len(vertices) == dim + 1, vertices, nodes, facets, element)

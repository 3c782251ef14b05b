"""Which quadrature rule a term gets."""

from typing import Any

import basix
import numpy as np
import ufl

from spdefenics.fem.space import Indices, Space, polynomial_degree


def dx_for(space: Space, cells: Indices, *coefficients: Any) -> ufl.Measure:
    """Return a measure that suits a bilinear form with these coefficients."""
    extra = min(max(map(polynomial_degree, coefficients)), 4)
    return space.dx(cells, space.quadrature_degree + extra)


def lumpable(space: Space, measure: ufl.Measure) -> ufl.Measure:
    """Return the measure, with nodal quadrature if the space is lumped."""
    shape, dim = space.element.cell_type, space.mesh.topology.dim
    if measure.integral_type() != "cell":
        shape, dim = basix.cell.subentity_types(shape)[dim - 1][0], dim - 1
    if not space.lumped or dim == 0:
        return measure
    element = basix.create_element(basix.ElementFamily.P, shape, space.degree)
    points, weights = map(np.asarray, basix.make_quadrature(shape, space.degree))
    rule = {
        "quadrature_rule": "custom",
        "quadrature_points": np.asarray(element.points),
        "quadrature_weights": weights @ np.asarray(element.tabulate(0, points))[0, :, :, 0],
    }
    return measure.reconstruct(metadata=rule)

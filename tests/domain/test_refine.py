import basix
import dolfinx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdefenics.domain.domain import Domain
from spdefenics.domain.reference import SHAPES

pytestmark = pytest.mark.usefixtures("quick_readers")


def lagrange(shape, degree):
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree, variant)


def bent(shape, degree):
    """A few cells under a smooth map, each side of the first one a boundary of its own."""
    points = lagrange(shape, degree).points
    points = points + 0.08 * np.sin(3 * np.roll(points, 1, axis=1) + 2 * points)
    sides = len(basix.topology(basix.CellType[shape])[-2])
    arrays = {
        "cell_type": shape,
        "degree": degree,
        "points": points,
        "cells": [np.arange(len(points))],
        "boundary_names": list("abcdef"[:sides]),
        "boundary_numbers": np.arange(sides),
        "boundary_sizes": np.ones(sides, dtype=int),
        "boundary_members": np.arange(sides),
    }
    return Domain.from_arrays(arrays).refined()


def cell_nodes(domain):
    geometry = domain.mesh.geometry
    return geometry.x[geometry.dofmaps[0]][..., : domain.dim]


def push_forward(domain, cell, reference):
    cmap = domain.mesh.geometry.cmaps[0]
    return cmap.push_forward(np.ascontiguousarray(reference), cell_nodes(domain)[cell].copy())


def signed_sizes(domain):
    nodes = cell_nodes(domain)
    return np.linalg.det(nodes[:, 1:] - nodes[:, :1])


def worst_quality(domain):
    nodes = cell_nodes(domain)
    diameters = np.linalg.norm(nodes[:, :, None] - nodes[:, None], axis=-1).max(axis=(1, 2))
    return (np.abs(signed_sizes(domain)) / diameters**domain.dim).min()


every_cell = pytest.mark.parametrize(("shape", "degree"), [(s, d) for s in SHAPES for d in (1, 2)])


@every_cell
def test_children_lie_where_the_refinement_says(shape, degree):
    coarse = bent(shape, degree)
    fine = coarse.refined()
    link = fine.refinement
    assert link.parent is coarse
    assert fine.cells == coarse.cells * 2**fine.dim
    assert fine.volume == pytest.approx(coarse.volume, rel=1e-13)
    at = np.random.default_rng(0).random((5, fine.dim)) / fine.dim
    weights = lagrange(shape, 1).tabulate(0, at)[0, :, :, 0]
    for cell, (parent, kind) in enumerate(zip(link.parent_cells, link.kinds, strict=True)):
        expected = push_forward(coarse, parent, weights @ link.patterns[kind])
        np.testing.assert_allclose(push_forward(fine, cell, at), expected, atol=1e-14)


@every_cell
def test_refinement_conforms_and_keeps_each_boundary(shape, degree):
    coarse = bent(shape, degree)
    root, fine = coarse.refinement.parent, coarse.refined()
    each = 4 ** (fine.dim - 1)
    assert len(fine.exterior_facets) == each * len(root.boundary_names)
    space = dolfinx.fem.functionspace(fine.mesh, ("Lagrange", degree))
    assert space.dofmap.index_map.size_local == len(fine.mesh.geometry.x)
    vertices = basix.geometry(basix.CellType[shape])
    for name, facet in zip("abcdef", basix.topology(basix.CellType[shape])[-2], strict=False):
        assert len(fine.boundary(name)) == each
        nodes = dolfinx.mesh.entities_to_geometry(fine.mesh, fine.dim - 1, fine.boundary(name))
        _, reference = root.locate(fine.mesh.geometry.x[nodes.ravel(), : fine.dim])
        offsets = np.vstack([reference, vertices[facet]]) - vertices[facet[0]]
        assert np.linalg.matrix_rank(offsets, tol=1e-9) == fine.dim - 1


@every_cell
def test_locate_inverts_the_coordinate_map(shape, degree):
    domain = bent(shape, degree)
    at = 0.01 + 0.9 * np.random.default_rng(1).random((4, domain.dim)) / domain.dim
    points = np.vstack([push_forward(domain, cell, at) for cell in range(domain.cells)])
    cells, reference = domain.locate(points)
    np.testing.assert_array_equal(cells, np.repeat(np.arange(domain.cells), len(at)))
    np.testing.assert_allclose(reference, np.tile(at, (domain.cells, 1)), atol=1e-11)
    assert (domain.locate(domain.mesh.geometry.x[:, : domain.dim])[0] >= 0).all()
    assert (domain.locate(points + 2)[0] == -1).all()


@pytest.mark.parametrize(
    ("make", "cells", "times"),
    [(Domain.interval, 4, 6), (Domain.square, 3, 3), (Domain.cube, 2, 2)],
)
def test_a_refined_box_is_the_finer_box(make, cells, times):
    def centres(domain):
        rows = np.round(cell_nodes(domain).mean(axis=1), 10)
        return rows[np.lexsort(rows.T)]

    expected = centres(make(cells * 2**times))
    np.testing.assert_allclose(centres(make(cells).refined(times)), expected, atol=1e-9)


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(st.integers(0, 2**32))
def test_tetrahedra_keep_their_quality(seed):
    points = np.random.default_rng(seed).normal(size=(4, 3))
    arrays = {"cell_type": "tetrahedron", "degree": 1, "points": points, "cells": [[0, 1, 2, 3]]}
    domain = Domain.from_arrays(arrays)
    assert worst_quality(domain.refined(4)) > 0.99 * worst_quality(domain.refined(2))
    assert worst_quality(domain.refined(4)) > 0.3 * worst_quality(domain)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Domain.disk(10),
        lambda: Domain.ball(10),
        lambda: Domain.ellipse(1, radii=(1, 0.02)),
        lambda: Domain.annulus(1, radii=(0.97, 1)),
        lambda: Domain.annulus(1, radii=(0.01, 1)),
    ],
)
def test_snapping_inverts_no_cell(make):
    domain = make()
    for _ in range(3):
        ratios = signed_sizes(domain.refined()) / signed_sizes(domain.refined(nested=True))
        assert ratios.min() > 0.25
        domain = domain.refined()


def test_nested_refinement_keeps_the_polygon_and_is_memoised():
    disk = Domain.disk(0.6, radius=2)
    assert disk.refined(2, nested=True).volume == pytest.approx(disk.volume, rel=1e-14)
    assert disk.refined(nested=True).refined().volume == pytest.approx(disk.volume, rel=1e-14)
    assert disk.refined(2) is disk.refined().refined()
    assert disk.refined(0) is disk
    assert disk.refinement is None


@pytest.mark.parametrize(
    ("make", "cells"),
    [(Domain.interval, 12), (Domain.square, [6, 8]), (Domain.cube, 6)],
)
@pytest.mark.parametrize("periodic", [None, True])
def test_a_box_is_a_refinement_of_one_with_half_the_cells(make, cells, periodic):
    fine = make(cells, periodic=periodic)
    coarse = fine.coarsened()
    assert coarse.cells * 2**fine.dim == fine.cells and coarse.refined() is fine
    assert fine.fingerprint == make(cells, periodic=periodic).fingerprint
    assert (np.bincount(fine.refinement.parent_cells) == 2**fine.dim).all()
    centres = fine._grid.points[fine._grid.corners].mean(axis=1)
    np.testing.assert_array_equal(coarse.locate(centres)[0], fine.refinement.parent_cells)
    assert make(np.add(cells, 1).tolist()).coarsened() is None

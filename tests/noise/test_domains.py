"""Noise on periodic domains and on surfaces; as a vector; and under a divergence."""

from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.spatial.distance import cdist

import spdefenics as spde
from spdefenics.blocks.compiler import compile_form
from spdefenics.fem.forms import forms_by_unknown
from spdefenics.fem.space import Space
from spdefenics.model.noises.kinds import read_noise
from spdefenics.model.noises.pointwise import rolled_up
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.builders import builder_of
from spdefenics.noise.coupling import coupling
from spdefenics.noise.processes.process import View
from spdefenics.noise.site import Site
from spdefenics.noise.streams import Philox

MESHES = Path(__file__).parents[1] / "domain" / "meshes"


@pytest.mark.parametrize(
    "noise",
    [
        {"r": 1.5, "shift": 9, "modes": "all"},
        {"kind": "matern", "length": 2, "smoothness": "inf", "modes": "all"},
        {"kind": "matern", "length": [0.9, 0.2], "angle": 0.5, "modes": "all"},
        {"kind": "kernel", "kernel": "exp(-distance/0.5)", "modes": "all"},
        {"kind": "kernel", "kernel": "cos(2*pi*(x1 - x2))"},
    ],
)
def test_on_a_torus_the_covariance_is_the_same_across_the_seam(field, as_matrix, noise):
    built = field(spde.Domain.square(8, periodic=True), noise)
    root, order = as_matrix(built), np.lexsort(built.space.coordinates.round(9).T)
    covariance = (root @ root.T)[order][:, order].reshape(8, 8, 8, 8)
    for axes in ((0, 2), (1, 3)):
        np.testing.assert_allclose(np.roll(covariance, 3, axes), covariance, atol=1e-8)
    if "kind" in noise:
        np.testing.assert_allclose(built.nodal_variance, 1)


@pytest.mark.parametrize(("periods", "dim"), [(1, 1), (1, 2), (2, 2), (2, 3), (3, 3)])
def test_rolling_up_keeps_short_distances_and_closes_each_period(periods, dim):
    random = np.random.default_rng(0)
    for _ in range(20):
        shifts, points = random.normal(size=(periods, dim)), random.normal(size=(5, dim))
        near = points[0] + 1e-5 * points
        rolled = rolled_up(near, shifts)
        np.testing.assert_allclose(cdist(rolled, rolled), cdist(near, near), rtol=1e-4)
        moved = points + random.integers(-2, 3, (5, periods)) @ shifts
        np.testing.assert_allclose(rolled_up(moved, shifts), rolled_up(points, shifts), atol=1e-9)


def test_a_kernel_that_is_not_periodic_is_refused():
    with pytest.raises(spde.InputError, match=r"noise\.kernel: the domain repeats after \[1\.0\]"):
        spde.Problem(
            spde.Domain.interval(8, periodic=True), noise=spde.KernelNoise(kernel="min(x1, x2)")
        )


def test_noises_on_a_sphere(field):
    sphere = spde.Domain.sphere(0.2)
    report = field(sphere, spde.SpectralNoise(r=1, shift=1, modes=16)).report
    degrees = np.repeat(np.arange(2000), 2 * np.arange(2000) + 1)
    lam = degrees * (degrees + 1.0)
    np.testing.assert_allclose(report.eigenvalues, lam[:16], rtol=0.06)
    variances = np.append(2, -np.expm1(-2 * lam[1:]) / lam[1:]) / (1 + lam)
    assert report.overall_loss == pytest.approx(variances[16:].sum() / variances.sum(), rel=0.15)
    # By the addition theorem, x.y has the eigenvalue 4π/3 three times.
    built = field(sphere, spde.KernelNoise(kernel="x1*x2 + y1*y2 + z1*z2"))
    np.testing.assert_allclose(built.q, 3 * [4 * np.pi / 3], rtol=0.02)
    assert field(sphere, spde.MaternNoise(length=[1, 1, 2])).nodal_variance.min() >= 0.99


def under_divergence(domain, degree, **options):
    forms = forms_by_unknown(spde.Problem(domain), Space(domain, degree))["u"]
    noise = read_noise("noise", {"r": 0, **options}, domain, {}, allow_vector=True)
    return builder_of(noise.under_divergence()).build(Site(forms), "all"), forms.space


@pytest.mark.parametrize(
    ("domain", "degree"),
    [
        (lambda: spde.Domain.square(3), 1),
        (lambda: spde.Domain.interval(4), 2),
        (lambda: spde.Domain(MESHES / "quads.msh"), 1),
    ],
)
def test_white_noise_under_a_divergence_has_the_stiffness_as_covariance(as_matrix, domain, degree):
    domain = domain()
    built, space = under_divergence(domain, degree)
    dW, v, w = (
        ufl.TrialFunction(built.space.V),
        ufl.TestFunction(space.V),
        ufl.TrialFunction(space.V),
    )
    loads = [
        fem.assemble_matrix(compile_form(dW * v.dx(axis) * space.dx())).to_dense()
        @ as_matrix(built)
        for axis in range(domain.dim)
    ]
    stiffness = space.matrix(ufl.dot(ufl.grad(w), ufl.grad(v)) * space.dx()).toarray()
    np.testing.assert_allclose(sum(each @ each.T for each in loads), stiffness, atol=1e-9)


def test_a_coarse_cells_noise_is_the_mean_of_its_childrens(as_matrix):
    domain = spde.Domain.interval(3)
    fine, coarse = (under_divergence(each, 1)[0] for each in (domain.refined(2), domain))
    T = reduce(lambda z, factor: factor @ z, coupling(fine, coarse), np.eye(fine.size))
    inside = abs(coarse.space.coordinates - fine.space.coordinates.T) < 1 / 6
    np.testing.assert_allclose(as_matrix(coarse) @ T, inside @ as_matrix(fine) / 4, atol=1e-12)


def test_a_vector_has_an_independent_copy_for_each_axis_on_every_level():
    domain = spde.Domain.square(1)
    fine, coarse = (under_divergence(d, 1, vector=True)[0] for d in (domain.refined(), domain))
    views = [
        View(fine, TimeGrid.even(1, 2)),
        View(coarse, TimeGrid.even(1, 1), coupling(fine, coarse)),
    ]
    process = fine.process(Philox, (1,), views, 4096)
    total = 0
    for n in (1, 2):
        process.advance(n)
        total = total + process.increments[0].reshape(2, 8, -1).mean(axis=1)
    values = process.increments[1]
    np.testing.assert_allclose(values.reshape(2, 2, -1).mean(axis=1), total, atol=1e-12)
    np.testing.assert_allclose(np.cov(values) / 2, np.eye(4), atol=4 * (2 / 4096) ** 0.5)


def test_the_letters_take_no_vector():
    with pytest.raises(spde.InputError, match=r"noise\.vector: this noise must be a scalar"):
        spde.Problem(spde.Domain.square(2), noise={"r": 0, "vector": True})

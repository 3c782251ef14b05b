"""Block paths equal those of a loop written here with nothing but DOLFINx and scipy."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

import spdefenics as spde
from spdefenics.blocks.compiler import compile_form
from spdefenics.planning.plan import Plan
from spdefenics.planning.setup import Setup

MESHES = Path(__file__).parents[1] / "domain" / "meshes"
STEPS, T = 6, 0.12


def a(x):
    dim = len(x)
    return ufl.as_matrix(
        [[1 + x[i] ** 2 if i == j else 0.2 for j in range(dim)] for i in range(dim)]
    )


def b(x):
    return ufl.as_vector([1 - x[(i + 1) % len(x)] for i in range(len(x))])


def c(x):
    return 0.5 + x[0]


def f(t, x, u):
    return u / (1 + abs(u)) + ufl.cos(9 * t) * x[0] - 0.1 * u.dx(0)


def g(t, x, u):
    return (3 + t) * (1 - u**2) / (1 + u**2)


def u0(x):
    return 1 + x[0] * x[len(x) - 1]


def plain_loop(domain, degree, scheme, increments):
    V, x, k = (
        fem.functionspace(domain.mesh, ("Lagrange", degree)),
        ufl.SpatialCoordinate(domain.mesh),
        T / STEPS,
    )
    w, v, u, dW = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
    t, dx = fem.Constant(domain.mesh, 0.0), ufl.dx(degree=2 * degree)
    M, K, C = (
        fem.assemble_matrix(compile_form(integrand * ufl.dx)).to_scipy().copy()
        for integrand in (
            w * v,
            ufl.dot(a(x) * ufl.grad(w), ufl.grad(v)),
            (ufl.dot(b(x), ufl.grad(w)) + c(x) * w) * v,
        )
    )
    load = compile_form((k * f(t, x, u) + g(t, x, u) * dW) * v * dx)
    wall = fem.locate_dofs_topological(V, domain.dim - 1, domain.exterior_facets)
    free = np.setdiff1d(np.arange(M.shape[0]), wall)
    left, right = (M + k * K + k * C, M) if scheme == "euler" else (M + k * K, M - k * C)
    project, solve = (splu(each[free][:, free].tocsc()).solve for each in (M, left))
    u.x.array[free] = project(fem.assemble_vector(compile_form(u0(x) * v * ufl.dx)).array[free])
    for n, increment in enumerate(increments):
        t.value, dW.x.array[:] = n * k, increment
        u.x.array[free] = solve((right @ u.x.array + fem.assemble_vector(load).array)[free])
    return u.x.array


def block_paths(domain, **run):
    noise = spde.SpectralNoise(r=1, modes=7)
    problem = spde.Problem(domain, a=a, b=b, c=c, f=f, g=g, u0=u0, T=T, noise=noise)
    setup = Setup(problem, {"steps": STEPS, **run})
    plan = Plan([16], not setup.settings.petsc_options, True, 0)
    paths = setup.paths([setup.resolver.resolve(0, setup.grid, plan)], 16)
    (level,), increments = paths.levels, []
    paths.start(5, 11)
    paths.advance(STEPS, lambda n: increments.append(level.increments["u"].copy()))
    return level.u["u"], np.array(increments)


@pytest.mark.parametrize("scheme", ["euler", "imex-euler"])
@pytest.mark.parametrize(
    ("domain", "degree"),
    [
        (lambda: spde.Domain.interval(23), 1),
        (lambda: spde.Domain.disk(0.2), 1),
        (lambda: spde.Domain.cube(5), 1),
        (lambda: spde.Domain.square(5), 2),
        (lambda: spde.Domain(MESHES / "quads.msh"), 1),
    ],
    ids=["1D", "2D", "3D", "P2", "quads"],
)
def test_block_paths_equal_plain_assembly(domain, degree, scheme):
    domain = domain()
    u, increments = block_paths(domain, scheme=scheme, degree=degree)
    assert abs(u[:, 0] - u[:, 10]).max() > 1e-2
    for lane in (0, 10):
        expected = plain_loop(domain, degree, scheme, increments[:, :, lane])
        np.testing.assert_allclose(u[:, lane], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("imex-euler", {"ksp_type": "cg", "pc_type": "gamg"}),
        ("imex-euler", {"ksp_type": "cg", "pc_type": "hypre"}),
        ("euler", {"ksp_type": "gmres", "pc_type": "gamg"}),
        ("euler", {"ksp_type": "gmres", "pc_type": "hypre", "pc_hypre_type": "boomeramg"}),
        ("euler", {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}),
    ],
)
def test_any_petsc_solver_gives_the_same_paths(scheme, options):
    domain = spde.Domain.disk(0.1)
    u, increments = block_paths(domain, scheme=scheme, petsc_options=options)
    np.testing.assert_allclose(
        u[:, 10], plain_loop(domain, 1, scheme, increments[:, :, 10]), rtol=0, atol=1e-10
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"pc_type": "none", "ksp_max_it": 2},
            spde.ComputationError,
            r"DIVERGED_MAX_IT.*sample 5 at t = 0.02",
        ),
        ({"ksp_type": "cgg"}, spde.InputError, "run.petsc_options.*cgg"),
        ({"ksp_tipe": "cg"}, spde.InputError, "does not use ksp_tipe"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, spde.InputError, "not exact"),
    ],
)
def test_a_solver_that_does_not_solve_is_an_error(options, error, message):
    with pytest.raises(error, match=message):
        block_paths(spde.Domain.disk(0.2), scheme="euler", petsc_options=options)

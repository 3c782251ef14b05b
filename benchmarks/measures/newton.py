"""Newton's method on steady problems with a random field Y: a double layer, whose Jacobian is
symmetric, and a soil whose conductivity grows with its head."""

import time

import numpy as np
import ufl
from baseline import SOLVERS, direct_ksp, fastest, microseconds
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import spdefenics as spde

AT_NODES = ufl.dx(scheme="vertex", degree=1)
TOLERANCE, MODES = 1e-10, 32


def double_layer(u, v, Y):
    a, domain = ufl.exp(Y), Y.function_space.mesh
    if domain.topology.dim == 1:  # cells in series take the harmonic mean, as the product's do
        half = abs(ufl.JacobianDeterminant(domain) * Y.dx(0)) / 2
        a /= ufl.cosh(half) * ufl.cosh(half / 3**0.5)
    flux = a * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
    return flux + 50 * ufl.sinh(u) * v * AT_NODES


def soil(u, v, Y):
    return (
        ufl.exp(Y + u) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2) - 100 * v * AT_NODES
    )


MODELS = {
    "double layer": ("div(exp(Y)*grad(u)) = 50*sinh(u)", 4.0, double_layer, SOLVERS),
    "soil": ("-div(exp(Y + u)*grad(u)) = 100", 0.0, soil, SOLVERS[:1]),
}


def loop(domain, wall_value, weak_form, solvers):
    """Return Y, u, and what solves for u. It damps its steps and keeps Jacobians as we do."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    domain.topology.create_connectivity((dim := domain.topology.dim) - 1, dim)
    wall = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(domain.topology))
    held, Y, solution = fem.dirichletbc(0.0, wall, space), fem.Function(space), fem.Function(space)
    residual = weak_form(solution, ufl.TestFunction(space), Y)
    load, slope, u = (
        fem.form(residual),
        fem.form(ufl.derivative(residual, solution)),
        solution.x.array,
    )
    matrix = petsc.assemble_matrix(slope, bcs=[held])
    matrix.assemble()
    rhs, out = petsc.create_vector(space), petsc.create_vector(space)

    def solve_with(factor, package):
        ksp = direct_ksp(matrix, factor, package)

        def correction():
            rhs.zeroEntries()
            petsc.assemble_vector(rhs, load)
            rhs.array_w[wall] = 0
            return swept()

        def swept():
            ksp.solve(rhs, out)
            return -out.array_r

        def solve():
            u[:], u[wall], is_stale, step = 0, wall_value, True, None
            while True:
                if is_stale:
                    matrix.zeroEntries()
                    petsc.assemble_matrix(matrix, slope, bcs=[held])
                    matrix.assemble()
                    step = correction() if step is None else swept()
                if abs(step).max() <= TOLERANCE * abs(u).max():
                    u[:] += step
                    return
                start, share = u.copy(), 1.0
                while True:
                    u[:] = start + share * step
                    following = correction()
                    ratio = np.linalg.norm(following) / np.linalg.norm(step)
                    if ratio <= 1 - share / 4 or (ratio < 1 and following @ step > 0):
                        break
                    share *= np.clip(0.5 / np.sqrt(ratio), 1 / 16, 0.5)
                rate, size = ratio * (1 + is_stale), abs(following).max() / abs(u).max()
                is_stale = not (share == 1 and rate < 0.5 and size * rate**4 <= TOLERANCE)
                step = following

        return solve

    return Y.x.array, u, fastest(solve_with(*solver) for solver in solvers)


def rows():
    for name, (pde, wall_value, weak_form, solvers) in MODELS.items():
        for domain, samples in (spde.Domain.interval(128), 4096), (spde.Domain.square(32), 256):
            random = {"Y": spde.MaternNoise(length=0.3, modes=MODES)}
            walls = {"default": {"dirichlet": wall_value}}
            problem = spde.Problem(domain, pde=pde, random=random, boundary=walls)
            Y, u, solve = loop(domain.mesh, wall_value, weak_form, solvers)

            ensemble = spde.Ensemble(problem, steps=1, samples=8)
            for field, ours in zip(fields := ensemble["Y"], ensemble["u"], strict=True):
                Y[:] = field
                solve()
                np.testing.assert_allclose(u, ours, atol=1e-8)

            def each(fields=fields, Y=Y, solve=solve):
                for Y[:] in fields:
                    solve()

            def seconds(samples, problem=problem):
                began = time.process_time()
                spde.simulate(problem, steps=1, samples=samples, progress=False)
                return time.process_time() - began

            seconds(8)
            cost = min(seconds(2 * samples) - seconds(samples) for _ in range(2)) / samples
            label = f"Newton's method, {name}, {domain.cells} cells"
            yield label, microseconds(each) / len(fields), 1e6 * cost

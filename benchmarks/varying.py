"""Operators that depend on the sample, on t or on u, beside a careful FEniCSx loop.

The loop takes one sample at a time. It compiles its forms once, assembles into one matrix only when
that has changed, and keeps the symbolic factorisation. PETSc's fastest direct solver counts.
It draws each field as one dense product, with a basis of which only the size matters.

    python varying.py CELLS [CASE ...]      prints the table's rows as JSON
"""

import json
import sys
import warnings

import numpy as np
import ufl
from baseline import SOLVERS, direct_ksp, microseconds
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from worker import step_cost

import spdefenics as spde

T, MODES = 0.1, 64
CASES = {  # label, steps, samples, target
    "steady": ("steady, log-normal a", 1, 256, 5),
    "random": ("time-dependent, log-normal a", 100, 32, 10),
    "time": ("b(t)", 32, 128, 10),
    "nonlinear": ("a(u)", 16, 32, 5),
}


def problem(name, cells):
    """Return a case as spdefenics states it."""
    square = spde.Domain.square(cells)
    field = spde.SpectralNoise(r=1.5, modes=MODES, operator="laplacian")
    if name == "steady":
        return spde.Problem(square, pde="-div(exp(Y)*grad(u)) = 1", random={"Y": field})
    own = {
        "random": {"a": "exp(Y)", "random": {"Y": field}},
        "time": {"b": ["cos(10*t)", "sin(10*t)"]},
        "nonlinear": {"a": "1 + u^2"},
    }[name]
    return spde.Problem(square, f=1, g="1 + u", noise=field, T=T, **own)


def ours(name, cells):
    """Return the microseconds of a sample and step, with the statistics and every check."""
    _, steps, samples, _ = CASES[name]
    return min(step_cost(problem(name, cells), steps, samples) for _ in range(2))


def plain(name, cells, seconds=0.1):
    """Return the same for the loop, and what it would be if all samples stepped in turn and so
    shared each step's factor."""
    steps, rng = CASES[name][1], np.random.default_rng(0)
    domain, k = mesh.create_unit_square(MPI.COMM_SELF, cells, cells), T / steps
    domain.topology.create_connectivity(1, 2)
    space = fem.functionspace(domain, ("Lagrange", 1))
    wall = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    bc, basis = (
        fem.dirichletbc(0.0, wall, space),
        1e-3 * rng.standard_normal(((cells + 1) ** 2, MODES)),
    )

    w, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=2)
    u, dw, y = (fem.Function(space) for _ in range(3))
    b = fem.Constant(domain, (1.0, 0.0))
    a = {"time": 1, "nonlinear": 1 + u**2}.get(name, ufl.exp(y))
    left, right = a * ufl.dot(ufl.grad(w), ufl.grad(v)), v
    if name == "time":
        left += ufl.dot(b, ufl.grad(w)) * v
    if name != "steady":
        left, right = w * v + k * left, (u + k + (1 + u) * dw) * v
    bilinear, load = fem.form(left * dx), fem.form(right * dx)
    matrix, vector = petsc.assemble_matrix(bilinear, bcs=[bc]), petsc.create_vector(space)
    matrix.assemble()

    def time_with(factor, package):
        ksp = direct_ksp(matrix, factor, package)

        def factorise():
            if name in ("steady", "random"):
                np.matmul(basis, rng.standard_normal(MODES), out=y.x.array)
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, bilinear, bcs=[bc])
            matrix.assemble()
            ksp.setUp()

        def step():
            if name != "steady":
                np.matmul(basis, rng.standard_normal(MODES), out=dw.x.array)
            if name != "steady" or not vector.norm():  # a steady load is the same for all samples
                vector.zeroEntries()
                petsc.assemble_vector(vector, load)
                bc.set(vector.array_w)
            ksp.solve(vector, u.x.petsc_vec)

        factorising, stepping = (microseconds(each, seconds) for each in (factorise, step))
        alone = stepping + factorising / (steps if name == "random" else 1)
        return alone, stepping + factorising / CASES[name][2] if name == "time" else alone

    solvers = [("lu", each) for each in ("petsc", "umfpack", "klu")] if name == "time" else SOLVERS
    return np.min([time_with(*each) for each in solvers], axis=0).tolist()


def rows(cells, names):
    """Yield a label, the loop's time, ours and the target."""
    for name in names:
        label, *_, target = CASES[name]
        (alone, sharing), own = plain(name, cells), ours(name, cells)
        yield label, alone, own, target
        if sharing < alone:
            yield f"{label}, if the loop shares each step's factor too", sharing, own, None


if __name__ == "__main__":
    warnings.simplefilter("ignore", spde.StudyWarning)
    print(json.dumps(list(rows(int(sys.argv[1]), sys.argv[2:] or CASES))))

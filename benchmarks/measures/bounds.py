"""Inferred bounds: du = laplace(u) dt + sqrt(u) dW, with white noise and sealed walls."""

import time

import numpy as np
import ufl
from baseline import SOLVERS, direct_ksp, fastest, microseconds
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import sparse, special

import spdefenics as spde

STEPS, T = 256, 0.25


def matched(u, sd, z):
    """Andersen's quadratic-exponential rule, within seven standard deviations of 0."""
    kick, near = sd * z, np.flatnonzero((u < 7 * sd) & (sd > 0))
    mean, z = u[near], z[near]
    half = 0.5 * (sd[near] / mean) ** 2
    square, survives, tail = np.sqrt(np.fmax(1 - half, 0)), 2 / (2 * half + 1), special.ndtr(-z)
    quadratic = (np.sqrt(square) + np.sqrt(half / (1 + square)) * z) ** 2
    exponential = np.log(np.fmax(survives / tail, 1)) / survives
    kick[near] = mean * (np.where(half > 0.75, exponential, quadratic) - 1)
    return kick


def fill(u, mass, links):
    """Take each deficit from the neighbours, and after some sweeps the rest from all nodes."""
    held = mass * u
    for _ in range(4):
        within = np.maximum(held, 0)
        beside = links @ within
        lacking = np.where(beside > 0, held - within, 0)
        if not lacking.any():
            break
        held += within * (links @ (lacking / np.where(beside > 0, beside, 1))) - lacking
    within = np.maximum(held, 0)
    u[:] = within * max(held.sum(), 0) / (mass * max(within.sum(), 1e-300))


def loop(mesh):
    """Return the solution's array, and a step that takes the standard normals."""
    space, k = fem.functionspace(mesh, ("Lagrange", 1)), T / STEPS
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    nodal = ufl.dx(scheme="vertex", degree=1)
    mass = fem.assemble_vector(fem.form(v * nodal)).array
    left = w * v * nodal + k / 2 * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx
    matrix = petsc.assemble_matrix(fem.form(left))
    matrix.assemble()
    starts, columns, _ = matrix.getValuesCSR()
    links, spread = sparse.csr_array((np.ones(len(columns)), columns, starts)), np.sqrt(k / mass)
    (rhs, middle), u = matrix.createVecs(), np.empty_like(mass)

    def step_with(factor, package):
        ksp = direct_ksp(matrix, factor, package)
        rng, taken = np.random.default_rng(0), [0]

        def step(z=None):
            if z is None:
                if taken[0] % STEPS == 0:
                    u[:] = 0.5
                z, taken[0] = rng.standard_normal(len(u)), taken[0] + 1
            rhs.array_w[:] = mass * (u + matched(u, spread * np.sqrt(u), z) / 2)
            ksp.solve(rhs, middle)
            u[:] = 2 * middle.array_r - u
            if u.min() < 0:
                fill(u, mass, links)

        return step

    return u, mass, fastest(step_with(*solver) for solver in SOLVERS)


def rows():
    for cells in (32, 256):
        domain, stated = spde.Domain.interval(cells), {"g": "sqrt(u)", "u0": 0.5, "T": T}
        sealed, white = {"default": {"flux": 0}}, spde.SpectralNoise(r=0, modes="all")
        problem = spde.Problem(domain, noise=white, boundary=sealed, **stated)
        u, mass, step = loop(domain.mesh)

        # The limiters differ in the order of their sweeps, so compare totals where one has acted.
        ensemble = spde.Ensemble(problem, steps=STEPS, samples=32)
        ensemble.advance(STEPS // 2)
        before = ensemble["u"]
        ensemble.advance()
        for old, dW, new in zip(before, ensemble.increment(), ensemble["u"], strict=True):
            u[:] = old
            step(dW * np.sqrt(mass * STEPS / T))
            assert abs(mass @ (u - new)) < 1e-9 and (u.min() == 0 or abs(u - new).max() < 1e-9)

        def ours(samples, problem=problem):
            began = time.process_time()
            spde.simulate(problem, steps=STEPS, samples=samples, progress=False)
            return time.process_time() - began

        samples = 2**18 // cells
        ours(8)
        cost = min(ours(samples + 64) - ours(64) for _ in range(2)) / samples / STEPS
        yield f"inferred bounds, {cells} cells", microseconds(step), 1e6 * cost

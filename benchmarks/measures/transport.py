"""Flux-corrected transport: a disc of random height that turns, du = -b.grad u dt."""

import time

import numpy as np
import ufl
from baseline import microseconds
from dolfinx import fem
from scipy import sparse

import spdefenics as spde

STEPS, T = 128, 1.0
ROOM = 0.9  # the share of the limits that the product uses


class Loop:
    """Heun's steps with a monolithic convex limiter. The mass is lumped, so nothing is solved."""

    def __init__(self, mesh):
        space = fem.functionspace(mesh, ("Lagrange", 1))
        w, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
        b, normal = ufl.as_vector([0.5 - x[1], x[0] - 0.5]), ufl.FacetNormal(mesh)

        def matrix(form):
            return sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy(), copy=True)

        inflow = -ufl.min_value(ufl.dot(b, normal), 0) * w * v * ufl.ds(degree=3)
        self.flow = flow = matrix(ufl.dot(b, ufl.grad(w)) * v * ufl.dx + inflow)
        self.mass = mass = fem.assemble_vector(fem.form(v * ufl.dx)).array
        self.points = points = space.tabulate_dof_coordinates()[:, :2]
        scale, nodes = sparse.diags_array(1 / mass), sparse.eye_array(len(mass))
        slopes = [scale @ matrix(w.dx(axis) * v * ufl.dx) for axis in range(2)]
        around = 2 * scale @ matrix(w * v * ufl.dx) - nodes
        centres = around @ points - points
        bend = around - nodes - sum(sparse.diags_array(centres[:, a]) @ slopes[a] for a in range(2))
        self.shape = sparse.vstack([*slopes, bend], format="csr")

        rows, columns = flow.tocoo().coords
        counts = np.diff(flow.indptr)
        self.near = columns[flow.indptr[:-1] + np.arange(counts.max())[:, None] % counts]
        on_wall = (abs(points - 0.5) > 0.499).any(axis=1)
        self.beyond = abs(points[self.near] - points).max(axis=0).T * on_wall
        self.i, self.j = i, j = rows[rows < columns], columns[rows < columns]
        self.d = np.maximum(np.maximum(flow[i, j], flow[j, i]), 0)
        self.to_i, self.to_j = ROOM * (self.d - flow[i, j]), ROOM * (self.d - flow[j, i])
        self.w = np.maximum(self.to_i, self.to_j)
        self.up, self.vectors = (
            np.where(self.to_i < self.to_j, i, j),
            (points[j] - points[i]).T.copy(),
        )
        self.u = np.zeros(len(mass))
        self.low, self.high = np.inf, -np.inf

    def rate(self, u):
        i, j, w = self.i, self.j, self.w
        shape = (self.shape @ u).reshape(3, -1)
        near, bends, more = u[self.near], shape[2][self.near], (self.beyond * abs(shape[:2])).sum(0)
        low, high = near.min(axis=0), near.max(axis=0)
        below = u - np.minimum(low, np.maximum(low - more - bends.min(0).clip(0), self.low))
        above = (
            np.maximum(high, np.minimum(high + more - bends.max(0).clip(None, 0), self.high)) - u
        )
        rise = u[j] - u[i]
        slope = self.vectors[0] * shape[0][self.up] + self.vectors[1] * shape[1][self.up]
        own, other = self.to_i * rise, self.to_j * rise
        most = np.minimum(w * above[i] - own, w * below[j] - other).clip(0)
        least = -np.minimum(w * below[i] + own, w * above[j] + other).clip(0)
        flux = self.d * rise + np.clip(self.d * (rise + 2 * slope) / -3, least, most)
        gains = np.bincount(i, flux, len(u)) - np.bincount(j, flux, len(u))
        return (gains - self.flow @ u) / self.mass

    def step(self):
        u, k = self.u, T / STEPS
        self.low, self.high = min(self.low, u.min()), max(self.high, u.max())
        guess = u + k * self.rate(u)
        u[:] = (u + guess + k * self.rate(guess)) / 2


def rows():
    for cells in (16, 64):
        domain = spde.Domain.square(cells)
        spot = "height*((x - 0.5)^2 + (y - 0.7)^2 < 0.15^2)"
        random = {"height": {"kind": "uniform", "low": 1, "high": 2}}
        problem = spde.Problem(domain, a=0, b=["0.5 - y", "x - 0.5"], u0=spot, random=random, T=T)
        loop, ensemble = Loop(domain.mesh), spde.Ensemble(problem, steps=STEPS, samples=1)
        loop.u[:] = ensemble["u"][0]
        ensemble.advance(STEPS)
        for _ in range(STEPS):
            loop.step()
        np.testing.assert_allclose(loop.u, ensemble["u"][0], atol=1e-8)

        def ours(samples, problem=problem):
            began = time.process_time()
            spde.simulate(problem, steps=STEPS, samples=samples, progress=False)
            return time.process_time() - began

        samples = 2**18 // cells**2
        ours(8)
        cost = min(ours(samples + 64) - ours(64) for _ in range(2)) / samples / STEPS
        yield f"flux-corrected transport, {cells}² cells", microseconds(loop.step), 1e6 * cost

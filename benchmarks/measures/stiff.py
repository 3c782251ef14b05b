"""The robust step, for a stiff reaction and for a capacity, with a random start."""

import time

import numpy as np
import ufl
from baseline import direct_ksp
from dolfinx import fem
from dolfinx.fem import petsc
from worker import step_cost

import spdefenics as spde
from measures._heat import AT_NODES

STEPS, SAMPLES, GAMMA = 8, 64, 1 - 0.5**0.5


class Loop:
    """dθ(u) = (a Δu + f(u)) dt between sealed walls, by Alexander's method and Newton's.

    Its inner steps have the product's error control. It has θ in closed form.
    """

    def __init__(self, space, theta, f, a, *, is_exact):
        self.u, self._is_exact = fem.Function(space), is_exact
        u, v = self.u, ufl.TestFunction(space)
        self._length = fem.Constant(space.mesh, 1.0)
        stored = theta(u) * v * AT_NODES
        rate = f(u) * v * AT_NODES - a * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self._stored, self._rate = fem.form(stored), fem.form(rate)
        self._slope = fem.form(ufl.derivative(stored - self._length * rate, u))
        self._matrix = petsc.create_matrix(self._slope)
        self._ksp = direct_ksp(self._matrix, "lu", "petsc")
        self._rhs, self._out = (petsc.create_vector(space) for _ in range(2))

    def _loads(self):
        return fem.assemble_vector(self._stored).array, fem.assemble_vector(self._rate).array

    def _factorise(self):
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._slope)
        self._matrix.assemble()

    def _solve(self, load):
        self._rhs.array_w[:] = load
        self._ksp.solve(self._rhs, self._out)
        return self._out.array_r

    def _stage(self, known, loads, tolerance):
        """Return the loads at the stage's solution, or None."""
        last = np.inf
        for iteration in range(12):
            move = self._solve(known + self._length.value * loads[1] - loads[0])
            size = abs(move).max()
            if iteration and size <= tolerance:
                return loads
            if not size < 4 * last:
                break
            self.u.x.array[:] += move
            if size > 0.2 * last:
                self._factorise()
            loads, last = self._loads(), size
        return None

    def step(self, k):
        u, old = self.u.x.array, self.u.x.array.copy()
        t, h, loads = 0.0, k, self._loads()
        while t < k * (1 - 1e-12):
            h = (k - t) / max(np.ceil((k - t) / h - 0.1), 1)
            start, size, self._length.value[...] = u.copy(), abs(u).max(), GAMMA * h
            self._factorise()
            first = self._stage(loads[0], loads, 5e-6 * size)
            share = 1e-12 if self._is_exact and t + h > k * (1 - 1e-12) else 5e-6
            second = first and self._stage(
                loads[0] + (1 - GAMMA) * h * first[1], first, share * size
            )
            error = np.inf
            if second:
                bend = (loads[1] - first[1]) / GAMMA + (second[1] - first[1]) / (1 - GAMMA)
                allowed = np.minimum(1e-3 * (abs(u) + 0.1 * size), 4e-3 * abs(u - old).max())
                error = (abs(self._solve(0.138 * h * bend)) / (allowed + 1e-8 * size)).max()
            if error <= 1:
                t, loads = t + h, second
            else:
                u[:] = start
            h *= np.clip(0.85 * (error + 1e-9) ** (-1 / 3), 0.1, 8)


def rows():
    stated = {"a": 0.01, "boundary": {"default": {"flux": 0}}}
    stated["random"] = {"q": {"kind": "uniform", "low": 0.8, "high": 1.2}}
    stated["u0"] = "q*(2 + cos(pi*x))"
    for place, domain in (
        ("interval", spde.Domain.interval(128)),
        ("square", spde.Domain.square(24)),
    ):
        for label, more, theta, f in (
            ("robust step: f = −1000u³", {"f": "-1000*u^3"}, lambda u: u, lambda u: -1000 * u**3),
            (
                "capacity: m = 1 + u²",
                {"m": "1 + u^2", "c": 5},
                lambda u: u + u**3 / 3,
                lambda u: -5 * u,
            ),
        ):
            problem = spde.Problem(domain, **stated, **more)
            ensemble = spde.Ensemble(problem, steps=STEPS, samples=1)
            start, space = ensemble["u"][0].copy(), fem.functionspace(domain.mesh, ("Lagrange", 1))
            loop, times = Loop(space, theta, f, stated["a"], is_exact="m" in more), []
            for _ in range(4):
                loop.u.x.array[:], began = start, time.process_time()
                for _ in range(STEPS):
                    loop.step(1 / STEPS)
                times.append(time.process_time() - began)
            ensemble.advance(STEPS)
            np.testing.assert_allclose(loop.u.x.array, ensemble["u"][0], rtol=5e-3)
            ours = min(step_cost(problem, STEPS, SAMPLES, scheme="auto") for _ in range(2))
            yield f"{label}, on the {place}", 1e6 * min(times) / STEPS, ours

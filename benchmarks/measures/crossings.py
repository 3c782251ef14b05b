"""A passage that allows for crossings between steps, under Matérn noise on the square."""

import numpy as np
import ufl
from baseline import microseconds
from dolfinx import fem
from worker import step_cost

import spdefenics as spde
from measures._heat import AT_NODES, Heat, noise_of

STEPS, SAMPLES, A, OVERSHOOT = 128, 512, 0.01, 0.5826


class Passage:
    """Watches the integral of u^power. Its spread is found again only if it depends on u."""

    def __init__(self, heat, field, power, level):
        self._heat, self._level, self._varies = heat, level, power > 1
        integral = heat.u**power * AT_NODES
        self._value, self._slope = fem.form(integral), fem.form(ufl.derivative(integral, heat.u))
        self._solve, self._adjoint = heat.solver(1 / 16), fem.Function(heat.space)
        self._modes = np.ascontiguousarray(field.basis.T * field.space.weights)
        self._spread = self._find_spread()
        self.before = self.pending = 0.0

    def _find_spread(self):
        self._solve(self._slope, self._adjoint)
        return self._heat.k**0.5 * np.linalg.norm(self._modes @ self._adjoint.x.array)

    def has_happened(self):
        now = fem.assemble_scalar(self._value)
        spread = self._find_spread() if self._varies else self._spread
        rise = spread * min(OVERSHOOT, spread / (2 * abs(now - self.before) + 1e-300))
        peak = max(max(now, self.before) + rise, self.pending)
        self.before, self.pending = now, now + OVERSHOOT * spread
        return peak >= self._level


def rows():
    noise = spde.MaternNoise(length=0.3, modes=64)
    problem = spde.Problem(spde.Domain.square(24), a=A, noise=noise)
    field, random = noise_of(problem), np.random.default_rng(0)
    heat = Heat(field.space.V, A, 1 / STEPS)
    for power, level in ((1, 0.1), (2, 0.2)):
        observe = {"q": f"u^{power}", "hit": {"first_passage": "q", "above": level}}
        passage = Passage(heat, field, power, level)
        _check(passage, heat, spde.simulate(problem, steps=STEPS, samples=16, observe=observe))

        def step(passage=passage):
            normals = random.standard_normal(field.size) * heat.k**0.5
            np.matmul(field.basis, normals, out=heat.dW.x.array)
            heat.step()
            passage.has_happened()

        ours = step_cost(problem, STEPS, SAMPLES, scheme="auto", observe=observe)
        yield (
            f"crossings between steps: a passage of ∫{['u', 'u²'][power - 1]}",
            microseconds(step),
            ours,
        )


def _check(passage, heat, result):
    """On the same paths, both must find the passage in the same step."""
    for sample, time in enumerate(np.asarray(result.samples("hit"))):
        passage.before = passage.pending = 0.0
        found, path = np.inf, result.path(sample, times=np.arange(1, STEPS + 1) / STEPS)
        for n, u in enumerate(path.values[0], start=1):
            heat.u.x.array[:] = u
            if passage.has_happened():
                found = min(found, n)
        assert found == np.ceil(time * STEPS)

"""The default step in its four forms, on the square: inner steps, the weak order 2, L-stable steps,
and the iterated corrector."""

import time

import numpy as np
import ufl
from dolfinx import fem
from worker import step_cost

import spdefenics as spde
from measures._heat import AT_NODES, Heat
from spdefenics.planning.memory import Needs
from spdefenics.planning.setup import Setup
from spdefenics.schemes.stages import DAMPED_SDIRK, SDIRK
from spdefenics.stepping.inner_steps import ladder

SQUARE, STEPS, SAMPLES = spde.Domain.square(24), 64, 512
BUMP = "16*x*(1 - x)*y*(1 - y)"


class Loop(Heat):
    """One path of a problem. `path(increments)` takes ΔW[step, dof], or else draws its own."""

    def __init__(self, problem):
        setup = Setup(problem, {"steps": STEPS})
        with setup.working():
            self.resolution = setup.finest(Needs(samples=8))[1]
        super().__init__(self.resolution.space.V, 1.0, problem.T / STEPS)
        (self.field,) = self.resolution.fields.values()
        self.v, self.random = ufl.TestFunction(self.space), np.random.default_rng(0)
        self.middle, self.start = fem.Function(self.space), 0.0

    def form(self, density):
        return fem.form(density * self.v * AT_NODES)

    def draw(self, k):
        return self.field.basis @ (k**0.5 * self.random.standard_normal(self.field.size))

    def path(self, increments=None):
        self.u.x.array[:] = self.start
        for n in range(STEPS):
            self.dW.x.array[:] = self.draw(self.k) if increments is None else increments[n]
            self.advance(n, increments is None)

    def extrapolate(self):
        np.subtract(2 * self.middle.x.array, self.u.x.array, out=self.u.x.array)


class InnerSteps(Loop):
    """White noise, from rest."""

    def __init__(self, problem):
        super().__init__(problem)
        self._sizes = ladder(self.resolution, self.k)
        self._solves = {size: self.solver(size / self.k / 2) for size in self._sizes}
        self._deviations = self.resolution.space.weights**-0.5

    def draw(self, k):
        return k**0.5 * self._deviations * self.random.standard_normal(len(self._deviations))

    def advance(self, n, wavers):
        if n:
            self.step()
            return
        rest, left = self.dW.x.array.copy(), self.k
        for size in self._sizes:
            variance = max(size * (1 - size / left), 0) * wavers
            self.dW.x.array[:] = size / left * rest + self.draw(variance)
            rest, left = rest - self.dW.x.array, left - size
            self._solves[size](self._load, self.middle)
            self.extrapolate()


class SecondOrder(Loop):
    """g = sin u."""

    def __init__(self, problem):
        super().__init__(problem)
        u, dW, (self._ahead, self._stage) = self.u, self.dW, (self.u.copy() for _ in range(2))
        z = self.k * self.resolution.rates.of_noise
        self._weight = 1 / (1 + z * z / 4)
        lost, spread = self._weight / (1 + z / 2), self.k * self.field.variance
        g, flat = ufl.sin(u), -spread / 4 * ufl.sin(u) ** 2
        terms = g * ufl.cos(u) / 2 * (dW**2 - spread) + g * flat / (1 + flat**2) * dW
        noise = ufl.sin(self._ahead) * dW + (lost * (1 - lost * z / 4)) ** 0.5 * terms
        self._old, self._kicked = self.form(u), self.form(u + noise / 2)
        self._of_stage, self._last = self.form(self._stage), self.form(self._stage + noise)

    def advance(self, n, wavers):
        u, ahead, stage = (f.x.array for f in (self.u, self._ahead, self._stage))
        self._solve(self._old, self._ahead)
        ahead[:] = u + self._weight * (ahead - u)
        if n:
            self._solve(self._kicked, self.middle)
            self.extrapolate()
            return
        self._solve(self._old, self._stage)
        stage[:] = 2 * u - stage
        for form, out in ((self._of_stage, self._stage),) * 2 + ((self._last, self.u),):
            self._solve(form, out)


class LStable(Loop):
    """f = u − u³, from a random start."""

    def __init__(self, problem):
        super().__init__(problem)
        u, (self._stage, self._guess) = self.u, (self.u.copy() for _ in range(2))
        self._weight, self._share = (fem.Constant(self.space.mesh, 0.0) for _ in range(2))
        drift = (1 - self._share) * (u - u**3) + self._share * (self._guess - self._guess**3)
        mixed = (1 - self._weight) * u + self._weight * self._stage
        self._rhs = self.form(mixed + SDIRK.gamma * self.k * drift)
        self._euler = self.solver(SDIRK.gamma)

    def draw(self, k):
        return 0.0

    def advance(self, n, wavers):
        for corrects, out in enumerate([self._guess] * (1 if n > 1 else 2) + [self.u]):
            for weight, reached in (SDIRK if n > 1 else DAMPED_SDIRK).stages():
                self._weight.value[...], self._share.value[...] = weight, bool(corrects) * reached
                self._euler(self._rhs, out if reached == 1 else self._stage)


class Waves(Loop):
    """The sine-Gordon equation. The loop eliminates v, and so solves for one unknown."""

    def __init__(self, problem):
        super().__init__(problem)
        u, k, (self._speed, self._guess) = self.u, self.k, (self.u.copy() for _ in range(2))
        push = self.dW / 2 - k / 4 * (ufl.sin(u) + ufl.sin(self._guess))
        self._rhs, self._half = self.form(u + k / 2 * (self._speed + push)), self.solver(k / 4)

    def advance(self, n, wavers):
        u, speed, guess, middle = (
            f.x.array for f in (self.u, self._speed, self._guess, self.middle)
        )
        speed *= n > 0
        guess[:] = u
        while True:
            self._half(self._rhs, self.middle)
            new = 2 * middle - u
            if np.linalg.norm(new - guess) <= 1e-5 * np.linalg.norm(new - u):
                break
            guess[:] = new
        speed[:] = 2 * (new - u) / self.k - speed
        u[:] = new


def rows():
    smooth = spde.MaternNoise(length=0.5, modes=32)
    waves = {"pde": ["du = v*dt", "dv = (laplace(u) - sin(u))*dt + dW"], "u0": {"u": BUMP}}
    for label, kind, stated in (
        ("inner steps: white noise", InnerSteps, {"noise": spde.SpectralNoise(r=0)}),
        ("weak order 2: g = sin u", SecondOrder, {"g": "sin(u)", "u0": BUMP, "noise": smooth}),
        (
            "L-stable steps: f = u − u³",
            LStable,
            {"f": "u - u^3", "u0": "xi", "initial_noise": smooth},
        ),
        ("iterated corrector: sine-Gordon", Waves, waves | {"noise": smooth}),
    ):
        problem = spde.Problem(SQUARE, T=1 if kind is Waves else 0.1, **stated)
        loop = kind(problem)
        _check(loop, problem)
        times = []
        for _ in range(8):
            began = time.process_time()
            loop.path()
            times.append(time.process_time() - began)
        yield label, 1e6 * min(times) / STEPS, step_cost(problem, STEPS, SAMPLES, scheme="auto")


def _check(loop, problem):
    """Both must take the same path. Minus a sample's own noise is divided evenly in inner steps."""
    own, ensemble = (spde.Ensemble(problem, steps=STEPS, samples=1) for _ in range(2))
    loop.start, increments = ensemble["u"][0], np.zeros((STEPS, 1, len(loop.u.x.array)))
    for increment in increments if problem.drivers else ():
        own.advance()
        increment[:] = -own.increment(*problem.drivers)
    ensemble.advance(STEPS, increments=dict.fromkeys(problem.drivers, increments))
    loop.path(increments[:, 0])
    np.testing.assert_allclose(loop.u.x.array, ensemble["u"][0], atol=1e-5)

"""A year of daily storms that fall on a spot narrower than a cell, in steps of three days."""

import numpy as np
import pandas as pd
import ufl
from baseline import microseconds
from dolfinx import fem
from worker import step_cost

import spdefenics as spde
from measures._heat import AT_NODES, Heat, noise_of

DAYS, STEPS, SAMPLES, A = 384, 128, 512, 2e-5


def spot(x):
    return ufl.exp(-((x[0] - 0.41) ** 2 + (x[1] - 0.33) ** 2) / 2e-4)


def rows():
    random, k = np.random.default_rng(0), DAYS / STEPS
    rain, noise = random.exponential(size=DAYS + 1) ** 2, spde.MaternNoise(length=0.3, modes=64)
    problem = spde.Problem(
        spde.Domain.square(24),
        a=A,
        f=lambda t, x, rain: rain(t) * spot(x),
        noise=noise,
        data={"rain": pd.Series(rain)},
        T=DAYS,
    )
    field = noise_of(problem)
    heat, v = Heat(field.space.V, A, k), ufl.TestFunction(field.space.V)
    falling = spot(ufl.SpatialCoordinate(heat.space.mesh)) * v * ufl.dx(degree=20)
    load, weights = (fem.assemble_vector(fem.form(x)).array for x in (falling, v * AT_NODES))
    shape, totals = load / weights, ((rain[1:] + rain[:-1]) / 2).reshape(STEPS, -1).sum(axis=1)

    def step(n=0, size=1):
        np.matmul(field.basis, random.standard_normal(field.size) * size * k**0.5, heat.dW.x.array)
        heat.dW.x.array[:] += totals[n] * shape
        heat.step()

    for n in range(STEPS):
        step(n, size=0)
    ensemble = spde.Ensemble(problem, steps=STEPS, samples=1)
    ensemble.advance(STEPS, increments={"W": np.zeros((STEPS, 1, len(shape)))})
    ours = ensemble["u"][0]
    np.testing.assert_allclose(heat.u.x.array, ours, atol=0.02 * ours.max())
    cost = step_cost(problem, STEPS, SAMPLES, scheme="auto")
    yield "integrated data: storms on a spot", microseconds(step), cost

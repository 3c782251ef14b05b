"""Each kind of term that `pde` can state, on a problem with a known solution."""

import numpy as np
import pytest

import spdefenics as spde

pytestmark = pytest.mark.filterwarnings("error::spdefenics.StudyWarning")

LINE = spde.Domain.interval(32)
RING = spde.Domain.interval(32, periodic=True)
SEALED = {"default": {"flux": 0}}
SCALAR = {"kind": "scalar"}


def final(problem, steps=1, **run):
    """Return the nodes' x, and each unknown there at the end of the first sample."""
    result = spde.simulate(problem, steps=steps, samples=1, **run)
    means = [result.mean(name) for name in problem.unknowns]
    x = problem.domain.dof_coordinates(means[0].function_space)[:, 0]
    return x, *(each.x.array for each in means)


def test_text_gives_the_letters_numbers():
    stated = {"u0": "sin(pi*x)", "noise": {"r": 1}, "T": 0.1, "calculus": "stratonovich"}
    letters = spde.Problem(LINE, a=0.5, c=2, f="-u/(1 + abs(u))", g="u/(1 + abs(u))", **stated)
    pde = "du = (0.5*laplace(u) - 2*u - u/(1 + abs(u)))*dt + u/(1 + abs(u))∘dW"
    run = {"steps": 8, "samples": 64, "observe": {"q": "u^2"}}
    expected = spde.simulate(letters, **run).samples("q")
    found = spde.simulate(spde.Problem(LINE, pde=pde, **stated), **run).samples("q")
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_a_steady_line_is_solved_in_one_step():
    boundary = {"left": {"dirichlet": 1}, "right": {"flux": 2}}
    x, h = final(spde.Problem(LINE, pde="-div(2*grad(h)) = 4", boundary=boundary))
    np.testing.assert_allclose(h, 1 + 3 * x - x**2, atol=1e-12)


def test_a_fourth_order_line_damps_a_mode_as_its_eigenvalue_says():
    pde = ["du = laplace(mu)*dt", "mu = -u - 0.5*laplace(u)"]
    x, u, mu = final(spde.Problem(LINE, pde=pde, u0="cos(pi*x)", boundary=SEALED, T=0.01), 4)
    lam = 6 * 32**2 * (1 - np.cos(np.pi / 32)) / (2 + np.cos(np.pi / 32))
    decay = (1 + 0.0025 * lam * (0.5 * lam - 1)) ** -4
    np.testing.assert_allclose(u, decay * np.cos(np.pi * x), atol=1e-3)
    np.testing.assert_allclose(mu, (0.5 * lam - 1) * u, atol=1e-9)

"""Operators that depend on t, on the unknowns or on the sample."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import integrate, special
from scipy.sparse.linalg import spsolve

import spdefenics as spde
from spdefenics.blocks.compiler import compile_form

quiet = pytest.mark.filterwarnings("error::spdefenics.StudyWarning")
despite_warnings = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

LINE = spde.Domain.interval(32)
SEALED = {"default": {"flux": 0}}
PULLED = {"left": {"dirichlet": 0}, "right": {"flux": 1}}
WAVES = {"Y": spde.KernelNoise(kernel="0.5*cos(2*pi*(x1 - x2))", modes=2)}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def finals(problem, steps=1, samples=1, **run):
    """Return the nodes' x, and each unknown at T as [sample, dof]."""
    ensemble = spde.Ensemble(problem, steps=steps, samples=samples, **run)
    ensemble.advance(steps)
    return ensemble.coordinates[:, 0], *(ensemble[name] for name in problem.unknowns)


def assert_mean(values, exact):
    assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(len(values))


STATED = {
    "a": lambda t, x, u: (1 + t + u**2) * ufl.as_matrix([[1 + x[0], 0.2], [0.2, 1]]),
    "b": lambda t, u: ufl.as_vector([u, 3 * t]),
    "c": lambda t, x: 1 + 5 * t * x[1],
}


@despite_warnings
@pytest.mark.parametrize(
    ("degree", "run"),
    [
        (1, {}),
        (1, {"petsc_options": {"ksp_type": "gmres", "pc_type": "ilu"}}),
        slow(2, {}),
    ],
)
def test_paths_equal_those_of_a_plain_loop(degree, run):
    steps, k, domain = 4, 0.05, spde.Domain.square(4)
    boundary = {"left": {"dirichlet": "t + y"}, "default": {"robin": "t + u^2", "flux": 1}}
    noise = spde.MaternNoise(length=0.3)
    problem = spde.Problem(domain, **STATED, f=1, u0="y", noise=noise, boundary=boundary, T=0.2)
    ensemble = spde.Ensemble(problem, steps=steps, samples=3, scheme="euler", degree=degree, **run)

    V, x = fem.functionspace(domain.mesh, ("Lagrange", degree)), ufl.SpatialCoordinate(domain.mesh)
    w, v, u, t = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Function(V),
        fem.Constant(domain.mesh, 0.0),
    )
    a, b, c = STATED["a"](t, x, u), STATED["b"](t, u), STATED["c"](t, x)
    diffusion = ufl.dot(a * ufl.grad(w), ufl.grad(v)) * ufl.dx(degree=2 * degree)
    transport = (ufl.dot(b, ufl.grad(w)) + c * w) * v * ufl.dx
    robin = (t + u**2) * w * v * ufl.ds(degree=2 * degree)
    left = compile_form(w * v * ufl.dx + k * (diffusion + transport + robin))
    M = fem.assemble_matrix(compile_form(w * v * ufl.dx)).to_scipy().copy()
    source = fem.assemble_vector(compile_form(v * ufl.dx + v * ufl.ds)).array
    nodes = V.tabulate_dof_coordinates()
    free, expected = nodes[:, 0] > 1e-9, ensemble["u"].copy()
    for n in range(1, steps + 1):
        ensemble.advance(1)
        t.value = n * k
        for path, dW in zip(expected, ensemble.increment("W"), strict=True):
            u.x.array[:] = path
            A = fem.assemble_matrix(left).to_scipy().copy()
            rhs, path[:] = M @ (path + dW) + k * source, ~free * (n * k + nodes[:, 1])
            path[free] = spsolve(A[free][:, free], (rhs - A @ path)[free])
    assert np.ptp(expected, axis=0).max() > 0.01
    np.testing.assert_allclose(ensemble["u"], expected, atol=1e-10)


# u = exp(-t) (2 + x) solves this, and the mesh holds it exactly.
MADE = {
    "pde": "(1 + t + u)*du = (div((1 + t*u)*grad(u)) - t*grad(u)[0] - t*u "
    "- (1 + t + exp(-t)*(2 + x))*exp(-t)*(2 + x) - t*exp(-2*t) + t*exp(-t)*(3 + x))*dt",
    "u0": "2 + x",
    "boundary": {"default": {"dirichlet": "exp(-t)*(2 + x)"}},
}


@despite_warnings
@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        ("euler", 1),
        ("crank-nicolson", 2),
        slow("midpoint", 2),
        slow("imex-euler", 1),
        slow("exponential", 1),
    ],
)
def test_schemes_keep_their_orders(scheme, order):
    problem, errors = spde.Problem(spde.Domain.interval(4), **MADE), []
    for steps in (256, 512) if scheme == "crank-nicolson" else (64, 128):
        x, u = finals(problem, steps, scheme=scheme)
        errors.append(abs(u - np.exp(-1) * (2 + x)).max())
    assert np.log2(errors[0] / errors[1]) > order - 0.1


@pytest.mark.parametrize("scheme", ["euler", slow("milstein"), slow("midpoint")])
def test_a_stratonovich_mass_keeps_the_chain_rule(scheme):
    """exp(u) du = ∘dW, so exp(u) = 4 + W. The correction's drift would move that mean by 1/8."""
    stated = {"u0": np.log(4), "noise": {"kind": "scalar"}, "calculus": "stratonovich", "T": 0.25}
    problem = spde.Problem(spde.Domain.interval(2), pde="exp(u)*du = dW", **stated)
    ensemble, W = spde.Ensemble(problem, steps=200, samples=16, scheme=scheme), 0
    for _ in range(200):
        ensemble.advance(1)
        W = W + ensemble.increment("W")
    gap = np.exp(ensemble["u"]) - 4 - W
    assert abs(gap.mean()) < 0.003 and abs(gap).max() < 0.012  # without it, 0.031


@pytest.mark.parametrize(
    ("stated", "run"),
    [
        ({"a": "2*u", "g": "u"}, {}),
        slow({"a": "2*u", "g": "u", "lower": 0}, {}),
        slow({"pde": "du = laplace(u^2)*dt + u*dW"}, {"scheme": "crank-nicolson"}),
    ],
)
@quiet
def test_the_porous_medium(stated, run):
    line = spde.Domain.interval(120, extent=(-3, 3))
    noise, u0 = spde.ScalarNoise(), "max(1 - x^2, 0)"
    problem = spde.Problem(line, **stated, noise=noise, u0=u0, boundary=SEALED, T=0.25)
    result = spde.simulate(problem, steps=100, samples=4000, observe={"q": "abs(x)^3*u"}, **run)
    assert_mean(result.samples("q"), 1 / 6 + 2 * np.expm1(0.25))


@pytest.mark.parametrize(
    ("stated", "steps"),
    [({"pde": "-div(exp(Y)*grad(u)) = 0"}, 1), slow({"a": "exp(Y)", "T": 20}, 40)],
)
@quiet
def test_the_log_normal_medium(stated, steps):
    problem = spde.Problem(spde.Domain.interval(64), **stated, random=WAVES, boundary=PULLED)
    result = spde.simulate(problem, steps=steps, samples=8000, observe={"end": {"at": [1]}})
    assert_mean(result.samples("end"), np.exp(0.25))
    assert_mean(result.samples("end") ** 2, np.exp(0.5) * special.i0(0.5))


def test_a_sample_does_not_depend_on_its_block():
    problem = spde.Problem(LINE, a="exp(Y)*(1 + u^2)", random=WAVES, boundary=PULLED)
    narrow, wide = (
        spde.simulate(
            problem, steps=5, samples=21, block_width=width, observe={"end": {"at": [1]}}
        ).samples("end")
        for width in (8, 32)
    )
    assert np.ptp(wide) > 0.1
    np.testing.assert_array_equal(narrow, wide)


@despite_warnings
def test_coarse_levels_get_the_matrices_of_a_constant_operator():
    noise = spde.SpectralNoise(r=1, modes=31, operator="laplacian")

    def errors(nothing):
        stated = {"a": f"1 + 4*x^2{nothing}", "b": f"40{nothing}", "g": "1 + u"}
        problem = spde.Problem(spde.Domain.interval(4), **stated, noise=noise, T=0.1)
        run = {"steps": 16, "refine": 3, "samples": 8, "levels": {"refine": [0, 1]}}
        return spde.converge(problem, **run).summary()["space"]

    expected = errors("")["error"]["value"]
    for nothing in (" + 1e-300*t", " + 1e-300*u"):
        np.testing.assert_allclose(errors(nothing)["error"]["value"], expected, rtol=1e-9)


@quiet
def test_supg_follows_the_flow():
    """Its weight makes a steady layer exact at the nodes, but only for the flow's last speed."""
    boundary = {"left": {"dirichlet": 0}, "right": {"dirichlet": 1}}
    stated = {"a": 0.01, "b": "where(t < 25, 0.1, 2)", "u0": "x", "boundary": boundary, "T": 50}
    problem = spde.Problem(LINE, **stated)
    x, u = finals(problem, 50, scheme="euler", supg=True)
    np.testing.assert_allclose(u[0], np.exp(200 * (x - 1)), atol=1e-9)


@despite_warnings
def test_the_error_covers_a_growth_in_some_samples():
    random = {"k": {"kind": "uniform", "low": -49, "high": 49}}
    problem = spde.Problem(LINE, c="k", random=random, u0=1, boundary=SEALED)
    observe = {"rate": "log(max(u, 1))"}  # max(-k, 0)
    run = {"steps": 50, "samples": 4096, "scheme": "euler", "budget": True}
    found = spde.simulate(problem, observe=observe, **run).summary()["observables"]["rate"]
    assert 10 * found["stderr"] < found["mean"] - 49 / 4 < 2 * found["error"]


def test_coupled_unknowns():
    """u + iv turns at the rate t, and each diffuses with a = 1 + t. w keeps a factor of its own."""
    pde = [
        "du = ((1 + t)*laplace(u) - 4*t*v)*dt",
        "dv = ((1 + t)*laplace(v) + 4*t*u)*dt",
        "dw = laplace(w)*dt",
    ]
    u0 = {"u": "cos(pi*x)", "w": "cos(pi*x)"}
    problem = spde.Problem(LINE, pde=pde, u0=u0, boundary=SEALED, T=0.4)
    _, u, v, w = finals(problem, 8, scheme="euler")
    lam, t = 6 * 32**2 * (1 - np.cos(np.pi / 32)) / (2 + np.cos(np.pi / 32)), np.arange(1, 9) / 20
    turned = 1 / np.prod(1 + 0.05 * ((1 + t) * lam - 4j * t))
    np.testing.assert_allclose((u + 1j * v) / turned, w * (1 + 0.05 * lam) ** 8, atol=1e-7)


@pytest.mark.parametrize(
    ("a", "potential"), [("1 + u^2", lambda u: u + u**3 / 3), ("u^2", lambda u: u**3 / 3)]
)
def test_a_steady_nonlinear_line(a, potential):
    """Kirchhoff's potential, the integral of a, is linear in x."""
    boundary = {"left": {"dirichlet": 1}, "right": {"dirichlet": 3}}
    x, u = finals(spde.Problem(LINE, pde=f"div(({a})*grad(u)) = 0", boundary=boundary))
    np.testing.assert_allclose(potential(u[0]), potential(1) * (1 - x) + potential(3) * x, 1e-8)


@pytest.mark.parametrize("scale", [1, 1e-14])
@quiet
def test_a_periodic_random_medium_has_the_harmonic_mean(scale):
    ring = spde.Domain.interval(64, periodic=True)
    pde, parameters = "div(s*exp(Y)*(grad(u) + [1])) = 0", {"s": scale}
    problem = spde.Problem(ring, pde=pde, random=WAVES, parameters=parameters)
    observe = {"flow": "exp(Y)*(grad(u)[0] + 1)", "resistance": "exp(-Y)", "mean": "u"}
    result = spde.simulate(problem, steps=1, samples=12, observe=observe)
    np.testing.assert_allclose(result.samples("flow") * result.samples("resistance"), 1, 2e-3)
    np.testing.assert_allclose(result.samples("mean"), 0, atol=1e-12)


def test_a_sealed_body_keeps_its_heat_at_any_contrast():
    stated = {"a": "where(x < 0.5, 1e14, 1e4)*(1 + t)", "u0": "300 + x", "boundary": SEALED}
    np.testing.assert_allclose(finals(spde.Problem(LINE, **stated), 10)[1], 300.5, rtol=1e-13)


@despite_warnings
@pytest.mark.parametrize(
    ("stated", "fault", "time", "place"),
    [
        ({"a": "1.23 - t - x"}, "equation.a is negative", 0.3, (0.93, 1)),
        ({"pde": "du = div((1.23 - t - x)*grad(u))*dt"}, "pde.* is negative", 0.3, (0.93, 1)),
        ({"a": "0.001*(1 - u)", "f": "4*x"}, "equation.a is negative", 0.3, (0.9, 1)),
        ({"c": "sqrt(0.43 - t + x)"}, "equation.c is not finite", 0.5, (0, 0.07)),
        ({"pde": "(0.5 - t + x)*du = laplace(u)*dt"}, "pde.* is not positive", 0.6, (0, 0.07)),
    ],
)
def test_an_inadmissible_coefficient_is_named(stated, fault, time, place):
    with pytest.raises(spde.ComputationError, match=f"Sample 0 .* t = {time} .*{fault}") as caught:
        spde.simulate(spde.Problem(LINE, **stated, boundary=SEALED), steps=10, samples=2)
    assert place[0] <= float(re.search(r"near \((.*?)\)", str(caught.value))[1]) <= place[1]


@despite_warnings
def test_the_first_inadmissible_sample_is_named():
    random, run = {"k": {"kind": "normal", "mean": 2, "std": 1}}, {"steps": 1, "samples": 200}
    drawn = spde.simulate(spde.Problem(LINE, f="k", random=random), observe={"q": "k"}, **run)
    first = np.flatnonzero(drawn.samples("q") < 0)[0]
    with pytest.raises(spde.ComputationError, match=f"Sample {first} .*equation.a is negative"):
        spde.simulate(spde.Problem(LINE, a="k", random=random), block_width=8, **run)


def test_a_matrix_may_become_singular_but_not_indefinite():
    problem = spde.Problem(spde.Domain.square(3), a=[[1, "t"], ["t", 1]], f=1, T=1.5)
    ensemble = spde.Ensemble(problem, steps=3, samples=1)
    ensemble.advance(2)
    with pytest.raises(spde.ComputationError, match=r"t = 1.5 .* not symmetric positive semi-def"):
        ensemble.advance(1)


def test_a_may_reach_0_at_the_end():
    finals(spde.Problem(LINE, a="0.7 - t", u0="sin(pi*x)", T=0.7), 7 * 13)


def test_a_spectrum_needs_an_operator_that_stays():
    def variance(**noise):
        problem = spde.Problem(LINE, a="1 + t", noise=spde.SpectralNoise(**noise), T=0.2)
        return spde.simulate(
            problem, steps=40, samples=4000, observe={"q": "u^2"}, scheme="midpoint"
        )

    with pytest.raises(spde.InputError, match=r'equation.a depends on .* operator = "laplacian"'):
        variance(r=1)
    exact = integrate.quad(
        lambda s: np.exp(-(np.pi**2) * (2.4 * 0.2 - 0.04 - 2 * s - s * s)), 0, 0.2
    )
    assert_mean(variance(r=0, modes=1).samples("q"), exact[0])


def test_a_function_that_does_not_name_its_argument_still_gets_x():
    named, plain = (spde.Problem(LINE, a=a, f=1) for a in (lambda x: 1 + x[0], lambda p: 1 + p[0]))
    np.testing.assert_array_equal(finals(named)[1], finals(plain)[1])


STUDY = """
import signal, sys
import numpy as np, spdefenics as spde
from mpi4py import MPI
from spdefenics.sampling import sampler
from spdefenics.stepping.level import Level

sampler._POLL_SECONDS = 0  # so that it stops within a block
advance, taken = Level.advance, []
def counted(self, *step):
    advance(self, *step)
    taken.append(self.system.width == 16)
    if taken[-1] and sum(taken) == int(sys.argv[2]):
        signal.raise_signal(signal.SIGTERM)
Level.advance = counted

random = {"k": {"kind": "uniform", "low": 1, "high": 2}}
problem = spde.Problem(spde.Domain.interval(8), a="k*(1 + t + u^2)", f=5, random=random)
run = {"steps": 20, "samples": 40, "block_width": 16, "observe": {"q": "u"}}
values = spde.simulate(problem, out=sys.argv[1], **run).samples("q")
if MPI.COMM_WORLD.rank == 0:
    np.save(sys.argv[1], values)
"""


@pytest.mark.slow
def test_a_sample_does_not_depend_on_ranks_or_on_resuming(mpirun, tmp_path):
    assert mpirun(0, "-c", STUDY, "whole", 0).returncode == 0
    assert mpirun(0, "-c", STUDY, "parts", 27).returncode != 0
    assert list(tmp_path.glob("parts/checkpoint/*.block.*"))
    done = mpirun(2, "-c", STUDY, "parts", 0)
    assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(*(np.load(tmp_path / f"{n}.npy") for n in ("whole", "parts")))

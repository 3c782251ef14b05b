"""Each kind of term that `pde` can state, on a problem with a known solution."""

import warnings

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
    problem = spde.Problem(LINE, pde=pde, u0="cos(pi*x)", boundary=SEALED, T=0.01)
    x, u, mu = final(problem, 4, scheme="euler")
    lam = 6 * 32**2 * (1 - np.cos(np.pi / 32)) / (2 + np.cos(np.pi / 32))
    decay = (1 + 0.0025 * lam * (0.5 * lam - 1)) ** -4
    np.testing.assert_allclose(u, decay * np.cos(np.pi * x), atol=1e-3)
    np.testing.assert_allclose(mu, (0.5 * lam - 1) * u, atol=1e-9)


def test_a_line_without_dt_holds_at_the_start_and_at_the_end():
    problem = spde.Problem(LINE, pde=["du = -v*dt", "v = u^2 + t"], u0={"u": 2})
    result = spde.simulate(problem, steps=4, times=[0, 0.5])
    for t in (0, 0.5, 1):
        u, v = (result.mean(name, time=t).x.array for name in "uv")
        np.testing.assert_allclose(v, u**2 + t, rtol=1e-12)
    watched = spde.simulate(problem, steps=4, observe={"gap": "abs(v - u^2 - t)"})
    assert watched.data["observable_mean"].max() < 1e-12
    np.testing.assert_array_equal(watched.mean("u").x.array, u)


def test_a_free_constant_has_a_zero_mean_and_needs_balanced_data():
    def solve(offset):
        pde = "-laplace(psi) = 4*pi^2*sin(2*pi*x) + offset"
        return final(spde.Problem(RING, pde=pde, parameters={"offset": offset}, u0=7))

    x, psi = solve(1e-9)
    np.testing.assert_allclose(psi, np.sin(2 * np.pi * x), atol=1e-5)
    with pytest.raises(spde.InputError, match=r"no solution.*level of psi.*off by 0\.5\b"):
        solve(0.5)


@pytest.mark.parametrize("strength", [0.5, 1e4])
def test_a_nonlinear_steady_line_is_iterated(strength):
    pde = "-laplace(u) + k*u^3 = k*(1 + x)^3"
    walls = {"default": {"dirichlet": "1 + x"}}
    x, u = final(spde.Problem(LINE, pde=pde, parameters={"k": strength}, boundary=walls))
    np.testing.assert_allclose(u, 1 + x, rtol=1e-9)


def test_a_steady_line_with_no_solution_is_an_error():
    with pytest.raises(spde.ComputationError, match="no solution for u"):
        final(spde.Problem(LINE, pde="-laplace(u) = 4*exp(u)"))  # Bratu's fold is at 3.51


def test_an_integral_is_each_samples_own():
    pde = "du = -integral(u - integral(x*u))*dt + dW"
    problem = spde.Problem(LINE, pde=pde, noise=SCALAR, u0=1)
    same = spde.Problem(LINE, pde="du = -explicit(u)/2*dt + dW", noise=SCALAR, u0=1)
    run = {"steps": 8, "samples": 64, "observe": {"q": "u"}}
    found, expected = (spde.simulate(each, **run).samples("q") for each in (problem, same))
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_a_moving_wall_takes_the_place_of_the_line_with_the_divergence():
    problem = spde.Problem(
        LINE,
        pde=["du = v*dt", "dv = laplace(u)*dt"],
        u0={"v": "1 + x"},
        boundary={"left": {"dirichlet": "t"}, "right": {"flux": {"v": "t + 0.025"}}},
        T=0.1,
    )
    x, u, v = final(problem, 4, scheme="euler")  # the flux is that of a step's start
    np.testing.assert_allclose([10 * u, v], [1 + x, 1 + x], rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pde", "boundary", "exact"),
    [
        ("-(1 + x)*laplace(u) = 2 + 2*x", None, "x*(1 - x)"),
        ("laplace(u^2) = 0", {"default": {"dirichlet": "sqrt(1 + x)"}}, "sqrt(1 + x)"),
        ("-div((1 + u^2)*grad(u)) = -2*x", {"default": {"dirichlet": "x"}}, "x"),
        ("-div(grad(u)^3) = 24*(1 - 2*x)^2/4", None, "x*(1 - x)"),
        ("div(grad(u)/sqrt(1 + grad(u)^2)) = 0", {"right": {"dirichlet": 2}}, "2*x"),
        ("-laplace(u) + u^3 = 8", SEALED, "2"),
        ("u^3 + u = 10", None, "2"),
        ("-div(grad(u) - u) = 0", {"left": {"dirichlet": 1}, "right": {"flux": 0}}, "exp(x)"),
        ("laplace(u) = 0", {"right": {"flux": {"u": 3}, "robin": {"u": 2}}}, "x"),
        ("-laplace(u) = 2", {"default": {"flux": -1}}, "x*(1 - x) - 1/6"),
        ("-div((1 + grad(u)^2)*grad(u)) = 0", {"default": {"flux": "4*x - 2"}}, "x - 1/2"),
        ("-laplace(u) = 2 + u*(integral(u) - 1/6)", None, "x*(1 - x)"),
        ("-laplace(u) - 20*u = (4*pi^2 - 20)*sin(2*pi*x)", None, "sin(2*pi*x)"),
        (["-laplace(u) = w", "-laplace(w) = pi^4*sin(pi*x)"], None, "sin(pi*x)"),
        (["-laplace(u) = w", "-laplace(w) = pi^4*cos(pi*x)"], SEALED, "cos(pi*x)"),
        (
            ["-laplace(u) = w", "-laplace(w) = 0"],
            {"default": {"flux": {"u": 1, "w": 0}}},
            "x*(x - 1) + 1/6",
        ),
        (
            ["w = laplace(u)", "u = u + 24 - laplace(w)"],
            {"default": {"dirichlet": {"u": 0}, "flux": {"w": 0}}},
            "x^2*(1 - x)^2",
        ),
        (
            [
                "-laplace(u) + u - v = (pi^2 + 2)*cos(pi*x)",
                "-laplace(v) + v - u = -(pi^2 + 2)*cos(pi*x)",
            ],
            SEALED,
            "cos(pi*x)",
        ),
    ],
)
def test_steady_lines_have_their_solutions(pde, boundary, exact):
    problem = spde.Problem(LINE, pde=pde, boundary=boundary, u0=1)
    result = spde.simulate(problem, steps=1, degree=2, observe={"error": f"abs(u - ({exact}))"})
    assert result.samples("error")[0] < 5e-5


@pytest.mark.slow
def test_each_part_of_a_mesh_has_its_own_free_constant(tmp_path):
    import meshio

    points = np.append(np.linspace(0, 1, 17), np.linspace(2, 3, 17))[:, None] * [1, 0, 0]
    cells = [[i, i + 1] for i in range(33) if i != 16]
    meshio.write(tmp_path / "two.vtu", meshio.Mesh(points, [("line", cells)]))
    pde = "-laplace(u) = pi^2*cos(pi*x)"
    x, u = final(spde.Problem(tmp_path / "two.vtu", pde=pde, boundary=SEALED))
    np.testing.assert_allclose(u, np.cos(np.pi * x), atol=1e-5)


@pytest.mark.slow
def test_a_factor_of_du_and_another_unknowns_differential():
    pde = ["(1 + x)*du = (2 + 2*x)*dt", "dv = 3*du - u*dt"]
    _, u, v = final(spde.Problem(LINE, pde=pde), 2)
    np.testing.assert_allclose(u, 2, rtol=1e-12)
    np.testing.assert_allclose(v, 6 - 1, rtol=1e-12)


def test_stratonovich_cross_terms_keep_a_rotation_on_its_circle():
    pde = ["dp = -q*dW", "2*dq = 2*p*dW"]
    problem = spde.Problem(
        spde.Domain.interval(1), pde=pde, noise=SCALAR, u0={"p": 1}, calculus="stratonovich"
    )
    moment = spde.simulate(problem, steps=200, samples=2048, observe={"p": "p"}).moment("p", 1)
    assert abs(moment.value - np.exp(-0.5)) < 4 * moment.stderr < 0.05  # E cos(W)


@pytest.mark.parametrize(
    "pde", ["du = grad(u)*dW", "du = div(u*dW)", ["du = v*dW", "v = u"], "du = integral(u)*dW"]
)
def test_stratonovich_terms_with_no_plain_correction_point_to_midpoint(pde):
    problem = spde.Problem(LINE, pde=pde, noise=SCALAR, calculus="stratonovich")
    with pytest.raises(spde.InputError, match='"midpoint"'):
        spde.simulate(problem, steps=1, scheme="euler")


def test_a_step_that_would_not_determine_an_unknown_is_refused():
    def solve(square):
        pde = ["du = -v*dt", f"v = v + u - ({square})"]
        return final(spde.Problem(spde.Domain.interval(1), pde=pde, u0=1), 200)[1]

    with pytest.raises(spde.InputError, match=r"do not determine v.*explicit\(v\^2 - 2\*v\)"):
        solve("v^2")
    np.testing.assert_allclose(solve("2*v + explicit(v^2 - 2*v)"), 0.25, rtol=0.01)


@pytest.mark.slow
def test_a_random_start_and_a_diffusion_that_turns_negative():
    stated = {
        "initial_noise": {"r": 2, "shift": 1},
        "boundary": SEALED,
        "u0": {"u": "xi"},
        "T": 0.05,
    }
    spellings = [
        ["du = laplace(mu)*dt", "mu = u^3 - u - 0.02*laplace(u)"],
        ["du = (laplace(u^3 - u) - 0.02*laplace(w))*dt", "w = laplace(u)"],
    ]
    run = {"steps": 400, "samples": 64, "observe": {"q": "u^2"}}
    with warnings.catch_warnings(action="ignore"):
        one, other = (spde.simulate(spde.Problem(LINE, pde=p, **stated), **run) for p in spellings)
    assert one.samples("q").std() > 0.1
    np.testing.assert_allclose(one.samples("q"), other.samples("q"), rtol=0.01)


@pytest.mark.slow
def test_each_soliton_turns_with_its_own_noise():
    line = spde.Domain.interval(400, extent=(-10, 10))
    pde = [
        "dp = -(laplace(q)/2 + (p^2 + q^2)*q)*dt - 0.5*q∘dW",
        "dq = (laplace(p)/2 + (p^2 + q^2)*p)*dt + 0.5*p∘dW",
    ]
    stated = {"noise": SCALAR, "u0": {"p": "1/cosh(x)"}, "calculus": "stratonovich"}
    ensemble = spde.Ensemble(
        spde.Problem(line, pde=pde, **stated), steps=200, samples=8, scheme="midpoint"
    )
    motion = 0
    for _ in range(200):
        ensemble.advance(1)
        motion += ensemble.increment("W")[:, :1]
    exact = np.exp(0.5j * (1 + motion)) / np.cosh(ensemble.coordinates[:, 0])
    np.testing.assert_allclose(ensemble["p"] + 1j * ensemble["q"], exact, atol=2e-3)


def test_newton_keeps_a_zero_mean():
    """The flux |u'| u' is x(1 - x)/2, and u is odd about the middle."""
    pde, walls = "-div(abs(grad(u))*grad(u)) = x - 1/2", {"default": {"flux": 0}}
    problem = spde.Problem(spde.Domain.interval(128), pde=pde, boundary=walls)
    result = spde.simulate(problem, steps=1, observe={"end": {"at": 1}})
    assert result.samples("end")[0] == pytest.approx(np.pi / 16 / 2**0.5, rel=1e-3)

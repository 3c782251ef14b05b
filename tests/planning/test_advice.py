"""What a study says of itself: its noise, its steps, its coefficients, and other warnings."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

import spdefenics as spde
from spdefenics.studies.check import check

SQUARES = np.sort(np.add.outer(*[(np.pi * np.arange(1, 1000)) ** 2] * 2).ravel())
SEALED = {"default": {"flux": 0}}


def reports(problem, **run):
    return spde.simulate(problem, steps=1, samples=8, **run).summary()["noises"]


@pytest.mark.parametrize(("a", "r"), [(1e-3, 1.5), (10, 0.5), (0, 1.8)])
def test_the_variance_left_out_follows_the_equations_own_damping(a, r):
    noise = spde.SpectralNoise(r=r, modes=11, operator="laplacian")
    walls = {"default": {"dirichlet": {"u": 0, "v": 0}}}
    problem = spde.Problem(
        spde.Domain.square(40), unknowns=["u", "v"], a={"v": a}, noise={"v": noise}, boundary=walls
    )
    report = reports(problem)["v"]
    variances = SQUARES**-r * (-np.expm1(-2 * a * SQUARES) / (2 * a * SQUARES) if a else 1)
    assert report["truncated_variance"] == pytest.approx(
        variances[11:].sum() / variances.sum(), rel=0.15
    )
    assert report["regularity"] == pytest.approx(r if a else r - 1)


def test_an_initial_field_is_not_damped():
    noise = spde.SpectralNoise(r=1.8, modes=11)
    report = reports(spde.Problem(spde.Domain.square(40), u0="xi", initial_noise=noise))["xi"]
    assert report["truncated_variance"] == pytest.approx(
        np.sum(SQUARES[11:] ** -1.8) / np.sum(SQUARES**-1.8), rel=0.15
    )


def test_an_unknown_without_diffusion_needs_smoother_noise():
    noise = {"v": spde.SpectralNoise(r=0.8, shift=1, operator="laplacian")}
    problem = spde.Problem(spde.Domain.square(4), unknowns=["u", "v"], a={"v": 0}, noise=noise)
    assert reports(problem)["v"]["regularity"] < 0
    with pytest.raises(spde.InputError, match=r"noise\.v\.r.*no limit"):
        spde.estimate(problem, steps=1, observe={"e": "v > 1"}, quantity="e", tolerance=1)
    still = spde.Problem(
        spde.Domain.square(4), unknowns=["u", "v"], a=0, u0="xi", initial_noise={"r": 2, "shift": 1}
    )
    with pytest.raises(spde.InputError, match=r"initial_noise\.operator"):
        reports(still)


def test_the_loss_of_a_short_spectrum_of_ones_own_is_reported():
    problem = spde.Problem(
        spde.Domain.interval(16), noise=spde.SpectralNoise(spectrum="1/lam", modes=3)
    )
    exact = 1 - (1 + 2**-4 + 3**-4) * 90 / np.pi**4
    assert reports(problem)["u"]["truncated_variance"] == pytest.approx(exact, rel=0.1)


def test_a_kernel_finer_than_the_mesh_is_warned_about():
    problem = spde.Problem(spde.Domain.interval(16), noise=spde.MaternNoise(length=0.02))
    with pytest.warns(spde.StudyWarning, match="coarser than the correlation length"):
        reports(problem)
    assert not spde.simulate(problem, steps=1, refine=3).warnings


def test_a_target_met_by_samples_that_are_all_alike_draws_a_warning():
    problem = spde.Problem(spde.Domain.interval(2), noise=spde.ScalarNoise(), boundary=SEALED)
    observe = {"w": "u", "hit": {"first_passage": "w", "above": 9}}
    with pytest.warns(spde.StudyWarning, match="rare event"):
        spde.simulate(problem, steps=2, observe=observe, target_stderr={"hit": 1e-3})


def test_a_relative_tolerance_on_a_zero_mean_ends():
    problem = spde.Problem(spde.Domain.interval(2), noise=spde.SpectralNoise(r=1))
    with pytest.warns(spde.StudyWarning, match="absolute tolerance"):
        result = spde.estimate(
            problem, steps=1, observe={"u": "u"}, quantity="u", tolerance=0.01, relative=True
        )
    assert not result.converged and abs(result.value) < 4 * result.stderr


def test_the_bias_of_a_gradient_shrinks_slowly():
    # The stationary E‖u′‖² is Σ λ^-r / 2, and its error of order 2(β − 1) = 1/2.
    problem = spde.Problem(spde.Domain.interval(8), T=0.5, noise=spde.SpectralNoise(r=0.75))
    run = {
        "observe": {"slope": "grad(u)[0]^2"},
        "quantity": "slope",
        "tolerance": 1e-3,
        "max_levels": 3,
    }
    with pytest.warns(spde.StudyWarning, match="not met"):
        result = spde.estimate(problem, steps=64, samples=2048, **run)
    last = result.summary()["levels"][-1]["stderr"]
    stderr = result.stderr + last / (np.sqrt(2) - 1)  # the bias is the last difference over 2^½ − 1
    assert abs(result.value + result.bias - 2.612375 / np.pi**1.5 / 2) < 4 * stderr


def test_a_budget_for_a_whole_spectrum_of_ones_own_stays_within_the_basis(monkeypatch):
    monkeypatch.setattr("spdefenics.noise.builders.MOST_IN_FULL", 20)
    problem = spde.Problem(
        spde.Domain.interval(16), noise=spde.SpectralNoise(spectrum="1/lam^2", modes="all")
    )
    result = spde.simulate(problem, steps=8, observe={"e": "u^2"}, budget=True, scheme="euler")
    assert result.summary()["observables"]["e"]["refine_first"] == "steps"


def test_check_says_what_holds_where_and_what_other_commands_would_refuse():
    problem = spde.Problem(spde.Domain.square(4), boundary={"left": {"robin": 2, "flux": "t"}})
    goal = {"quantity": "los", "tolerance": 1}
    with pytest.warns(spde.StudyWarning, match=r"estimate\.quantity.*'loss'"):
        table = check(problem, steps=1, observe={"loss": "u"}, sections={"estimate": goal}).table()
    assert "left (4 facets): flux = t, robin = 2.0; default (12 facets): dirichlet = 0.0" in table
    with pytest.raises(spde.InputError, match=r"run\.target_stderr\.los"):
        check(problem, steps=1, observe={"loss": "u"}, target_stderr={"los": 1})


@pytest.mark.parametrize(
    ("study", "section", "fault"),
    [
        ("converge", {"steps": [1], "p": 0}, "converge.p"),
        ("estimate", {"quantity": "mass", "tolerance": 0}, "estimate.tolerance"),
        ("sample", {"dtype": "half"}, "sample.dtype"),
        ("sweep", {"k": [1, 2]}, "sweep.k"),
        ("rare", {"particles": 12}, "rare.particles"),
    ],
)
def test_check_reads_each_studys_section(study, section, fault):
    problem = spde.Problem(spde.Domain.interval(4), noise=spde.ScalarNoise())
    observe = {"mass": "u", "hit": {"first_passage": "mass", "above": 1}}
    with pytest.warns(spde.StudyWarning, match=f"Not every command can run this file. {fault}"):
        check(problem, steps=2, observe=observe, sections={study: section})


def test_the_flux_through_a_dirichlet_boundary():
    domain = spde.Domain.square(4)
    boundary = {"left": {"dirichlet": 3}, "right": {"dirichlet": 0}, **SEALED}
    normal = ufl.FacetNormal(domain.mesh)
    observe = {"in": {"integral": lambda u: ufl.dot(ufl.grad(u), normal), "boundary": "left"}}
    result = spde.simulate(
        spde.Problem(domain, T=1e6, boundary=boundary), steps=3, refine=1, observe=observe
    )
    assert result.samples("in") == pytest.approx([3])
    assert "run.budget gives the error" in result.table()


@pytest.mark.parametrize(
    "equation", [{"f": "-36*u"}, {"unknowns": ["u", "v"], "f": {"u": "1e6*v", "v": "-25*v"}}]
)
def test_an_unstable_drift_is_warned_about(equation):
    problem = spde.Problem(spde.Domain.interval(4), u0=1, boundary=SEALED, **equation)
    with pytest.warns(spde.StudyWarning, match="amplify a disturbance. Take 2 times more steps"):
        spde.simulate(problem, steps=10, scheme="euler")
    assert not spde.simulate(problem, steps=20, scheme="euler").warnings


@pytest.mark.parametrize(
    ("equation", "scheme", "exact"),
    [
        ({"f": "-36*u"}, "euler", np.exp(-36)),
        ({"c": 36}, "imex-euler", np.exp(-36)),
        # In a thin rod the walls act as a reaction.
        ({"a": 1e6, "boundary": {"default": {"flux": "20*(0.5 - u)"}}}, "euler", 0.5),
        ({"a": 1e6, "boundary": {"default": {"robin": -4}}}, "euler", np.exp(8)),
    ],
)
def test_the_error_covers_unstable_steps(equation, scheme, exact):
    problem = spde.Problem(spde.Domain.interval(4), **{"u0": 1, "boundary": SEALED} | equation)
    result = spde.simulate(problem, steps=10, scheme=scheme, observe={"q": "u"}, budget=True)
    found = result.summary()["observables"]["q"]
    assert 100 < abs(found["mean"] - exact) < 2 * found["error"]


@pytest.mark.parametrize(
    "equation",
    [
        {"a": 10, "f": "-36*u"},  # diffusion holds it: (1 − 3.6) / (1 + π²)
        {"f": "-sqrt(u)", "u0": "1e-9 + x*(1 - x)", "T": 1e-3, "boundary": SEALED},
        {"f": "where(u > 0.1, -1, 1)"},
        {"u0": 0},
    ],
)
def test_stable_steps_earn_no_warning(equation):
    problem = spde.Problem(spde.Domain.interval(8), **{"u0": "sin(pi*x)"} | equation)
    steps = 100 if "where" in str(equation) else 10
    assert not spde.simulate(problem, steps=steps, scheme="euler").warnings


def test_data_on_a_much_finer_mesh_is_warned_about():
    readings = fem.Function(fem.functionspace(spde.Domain.square(32).mesh, ("DG", 0)))
    problem = spde.Problem(spde.Domain.square(4), u0=readings)
    with pytest.warns(spde.StudyWarning, match="much finer mesh"):
        spde.simulate(problem, steps=1)
    assert not spde.simulate(problem, steps=1, refine=2).warnings


def test_a_regions_g_beside_the_default_is_warned_about():
    site = spde.Domain(Path(__file__).parents[2] / "meshes" / "aquifer_coarse.msh")
    stated = {"noise": spde.ScalarNoise(), "region": {"clay": {"g": 10}}}
    with pytest.warns(spde.StudyWarning, match=r"region\.clay\.g.*default"):
        reports(spde.Problem(site, **stated))
    assert not spde.simulate(spde.Problem(site, g=0, **stated), steps=1, samples=8).warnings

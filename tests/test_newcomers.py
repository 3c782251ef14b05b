"""What a newcomer types from a paper gets advice that works, and reports that do not mislead."""

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.cli.problem_file import read_problem_file
from spdefenics.observers.kinds import parse_observables

LINE = spde.Domain.interval(8)
WHITE = spde.SpectralNoise(r=0)
SEALED = {"default": {"flux": 0}}
SPIKE = {"mass": "u", "spike": {"first_passage": "mass", "above": 1}}


@pytest.fixture(scope="module")
def walk():
    """Its mass is I t + s B(t)."""
    parameters = {"I": 0, "s": 1}
    return spde.Problem(LINE, f="I", g="s", noise=WHITE, boundary=SEALED, parameters=parameters)


@pytest.mark.parametrize(
    ("pde", "advice"),
    [
        ("du = laplace(u)*dt + dW_t", "write dW"),
        ("du = laplace(u)*dt + dW(t, x)", "Write it alone"),
        (r"du = \Delta u\,dt + dW", "LaTeX"),
        ("du = (laplace(u) + |grad(u)|^2)*dt + dW", r"dot\(grad"),
    ],
)
def test_a_paper_s_notation_is_translated(pde, advice):
    with pytest.raises(spde.InputError, match=advice):
        spde.Problem(LINE, pde=pde, noise=WHITE)


def test_white_noise_is_pointed_to():
    with pytest.raises(spde.InputError, match="r = 0"):
        spde.Problem(LINE, noise={"kind": "White"})


def test_the_domain_says_why_it_takes_no_parameter(tmp_path):
    path = tmp_path / "ring.toml"
    path.write_text(
        'domain = {shape = "interval", cells = 4, extent = [0, "2*L"]}\nparameters.L = 3'
    )
    with pytest.raises(spde.InputError, match=r"domain\.extent: .* parameter L, since one mesh"):
        read_problem_file(path)


def test_an_integral_inside_an_observable_takes_a_line(walk):
    with pytest.raises(spde.InputError, match=r"w = integral\("):
        parse_observables(walk, {"width": "(u - integral(u))^2"})
    problem = spde.Problem(LINE, pde=["du = 0*u*dt", "w = integral(u)"], u0={"u": "x"})
    result = spde.simulate(problem, steps=1, lumped=False, observe={"width": "(u - w)^2"})
    assert result.samples("width")[0] == pytest.approx(1 / 12)


def test_the_probability_of_a_passage_asks_for_a_time(walk):
    with pytest.raises(spde.InputError, match=r"below = 1\."):
        parse_observables(walk, SPIKE | {"fired": {"probability": "spike"}})
    observe = SPIKE | {"fired": {"probability": "spike", "below": 1}}
    result = spde.simulate(walk, steps=8, observe=observe)
    assert result.probability("fired").count == np.isfinite(result.samples("spike")).sum() > 0


def test_a_sweep_shows_no_error_bar_that_is_unsure_and_draws_no_rounding(walk):
    with pytest.warns(spde.StudyWarning, match="same value"):
        result = spde.sweep(walk, {"I": [-50, 0, 1e-4]}, steps=8, observe=SPIKE)
    assert result.summary()["observables"]["spike"]["unsure"] == ["never seen", None, None]
    assert result.table().count("± ?") == 1
    slope_of_mass = result.plot().axes[2]
    assert slope_of_mass.get_ylim() == pytest.approx((0.95, 1.05))


@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson"])
def test_a_spectrum_says_that_euler_drains_it(walk, scheme):
    result = spde.simulate(walk, steps=8, scheme=scheme, observe={"power": {"spectrum": "u"}})
    assert ("take the power out" in result.table()) == (scheme == "euler")


def test_no_rate_is_fitted_to_differences_that_are_noise(walk):
    """The mean mass is 0 on every level."""
    result = spde.estimate(walk, steps=4, observe={"mass": "u"}, quantity="mass", tolerance=0.2)
    assert result.summary()["rates"]["bias"] is None


@pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")
@pytest.mark.parametrize(
    ("drift", "r", "warns"),
    [
        ("grad(u)^2", 0, True),
        ("dot(grad(u), grad(u))", 0.5, True),
        ("grad(u)^2", 0.6, False),
        ("u*grad(u)", 0, False),
    ],
)
def test_a_square_of_rough_gradients_draws_a_warning(drift, r, warns):
    pde = f"du = (laplace(u) + {drift})*dt + dW"
    problem = spde.Problem(LINE, pde=pde, noise=spde.SpectralNoise(r=r), T=0.01)
    warnings = spde.simulate(problem, steps=8, samples=8).warnings
    assert any("product of gradients" in each and "above 0.5" in each for each in warnings) == warns

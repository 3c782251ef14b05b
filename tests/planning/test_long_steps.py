"""Steps that fail at any time in a run draw a warning before it starts, whatever the scheme."""

import re

import pytest

import spdefenics as spde
from spdefenics.planning.advice import OF_STEPS
from spdefenics.planning.advice.slopes import is_mild

SEALED = {"default": {"flux": 0}}
ROD = spde.Domain.interval(8)


def rod(*, rate=0, cubic=0, source=0, start=-1, end=2, speed=0, sigma=0, **stated):
    """One compiled form serves most cases."""
    parameters = {"rate": rate, "cubic": cubic, "source": source, "speed": speed, "sigma": sigma}
    f = "source + where(start < t < end, rate, 0)*u - cubic*u^3 - speed*grad(u)[0]"
    parameters = {name: value or 1e-30 for name, value in parameters.items()}
    parameters |= {"start": start, "end": end}
    stated = {"u0": 1, "boundary": SEALED, "noise": spde.ScalarNoise()} | stated
    return spde.Problem(ROD, f=f, g="sigma*u", parameters=parameters, **stated)


@pytest.mark.parametrize(
    ("stated", "steps", "enough", "message"),
    [
        ({"rate": -400, "start": 0.3, "end": 0.35}, 100, 800, r"from t = 0\.3.* by -3,"),
        ({"cubic": 1, "u0": 3}, 10, 100, r"from t = 0 .* by -1\.7,"),  # 1 − 3u²k
        ({"rate": -19}, 10, 40, r"by -0\.9,"),
        ({"rate": 20}, 100, 1000, "growth.* too small"),  # 1.2¹⁰⁰ is a sixth of e²⁰
        ({"c": -20}, 50, 1000, "growth.* too large"),
        ({"boundary": {"default": {"robin": -10}}, "T": 0.1}, 4, 1000, r"robin.* exp\(120 t\)"),
        ({"speed": 8, "a": 0.6, "u0": "sin(pi*x)"}, 10, 200, "too long"),
        ({"sigma": 8}, 16, 1024, "too long for the noise"),
    ],
)
def test_long_steps_draw_a_warning_and_short_ones_do_not(
    warnings_of, stated, steps, enough, message
):
    (found,) = warnings_of(rod(**stated), OF_STEPS, steps=steps)
    assert found.cure == "steps" and re.search(message, found.text)
    assert not warnings_of(rod(**stated), OF_STEPS, steps=enough)


@pytest.mark.parametrize("scheme", ["crank-nicolson", "exponential"])
def test_other_plain_schemes_are_probed_alike(warnings_of, scheme):
    run = {"scheme": scheme, "plain": True}
    assert warnings_of(rod(rate=-40), OF_STEPS, steps=16, **run)[0].cure == "steps"
    assert not warnings_of(rod(rate=-40, u0="x < 0.5"), OF_STEPS, steps=64, **run)


def test_a_scheme_with_a_memory_is_probed_too(warnings_of):
    class AdamsBashforth:
        def bind(self, s, k):
            old, new, rhs = s.scratch(), s.scratch(), s.scratch()
            return [
                s.load(s.drift(s.u), new),
                s.when(lambda: s.step == 1, [s.load(1 * new, old)]),
                s.load(s.mass(s.u) + 1.5 * k * new - 0.5 * k * old + s.noise(s.u), rhs),
                s.load(1 * new, old),
                s.solver(s.mass() + k * s.operator(), rhs, s.u),
            ]

    # It is stable up to k rate = -1, half of Euler's limit.
    assert warnings_of(rod(rate=-40), OF_STEPS, steps=32, scheme=AdamsBashforth())
    assert not warnings_of(rod(rate=-40), OF_STEPS, steps=64, scheme=AdamsBashforth())


def test_growth_that_the_walls_drain_needs_no_short_steps(warnings_of):
    assert not warnings_of(spde.Problem(ROD, f=1, c=-9, T=1e6), OF_STEPS, steps=3)  # π² is more
    assert warnings_of(spde.Problem(ROD, f=1, c=-11, T=1e6), OF_STEPS, steps=3)


def test_taming_that_changes_the_answer_draws_a_warning(warnings_of):
    problem = rod(source=1000, u0=0)
    assert "run.taming" in warnings_of(problem, OF_STEPS, steps=10, taming=True)[-1].text
    assert not warnings_of(rod(rate=1, cubic=1, sigma=0.5), OF_STEPS, steps=100, taming=True)


@pytest.mark.parametrize(
    ("f", "mild"),
    [
        ("u/(1 + abs(u))", True),
        ("u - u^3", False),
        ("-tanh(1000*(u - 300))", False),
        ("-u*where(0.3 < t < 0.3001, 1e4, 1)", False),
    ],
)
def test_only_slopes_that_are_small_everywhere_spare_the_trial(warnings_of, f, mild):
    problem = spde.Problem(ROD, f=f, g="sin(u)", noise={"r": 1, "modes": 4})
    assert warnings_of(problem, [lambda case: [is_mild(case)]], steps=100) == [mild]


def test_rates_are_relative_to_the_capacity(warnings_of):
    assert warnings_of(rod(m=0.01, c=-2), OF_STEPS, steps=16)[0].cure == "steps"
    assert not warnings_of(rod(m=100, source=100, rate=-150), OF_STEPS, steps=100, taming=True)


def test_the_advice_on_a_fast_flow_works(warnings_of):
    problem = spde.Problem(ROD, a=0.001, b=1, u0="x*(1 - x)")
    (warning,) = warnings_of(problem, steps=100)
    assert re.search("Péclet.*leave out run.scheme", warning.text)
    assert not warnings_of(problem, steps=100, scheme="auto")


def stiff():
    return spde.Problem(
        spde.Domain.interval(2), u0=1, f="-40*u", noise=spde.ScalarNoise(), boundary=SEALED
    )


def test_an_estimate_starts_from_stable_steps_and_resumes_from_them(tmp_path):
    run = {"steps": 16, "observe": {"q": "u^2"}, "quantity": "q", "out": tmp_path}
    result = spde.estimate(stiff(), tolerance=1e-3, **run)
    assert result.converged and not result.warnings
    assert abs(result.value - 1 / 80) < 4 * result.stderr + result.bias
    assert spde.estimate(stiff(), tolerance=1e-3, **run).value == result.value


def test_converge_names_an_unstable_level():
    with pytest.warns(spde.StudyWarning, match=r"converge\.steps = 8: .* by -4,"):
        spde.converge(stiff(), steps=64, samples=8, levels={"steps": [8, 32]})

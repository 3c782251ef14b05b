"""What one unknown loses another gains, to rounding, however the two sides are written."""

import numpy as np
import pytest
from scipy import linalg

import spdefenics as spde

LINE, SEALED = spde.Domain.interval(8), {"default": {"flux": 0}}
ROD = """Point(1) = {0, 0, 0, 0.1}; Point(2) = {0.5, 0, 0, 0.1}; Point(3) = {1, 0, 0, 0.1};
Line(1) = {1, 2}; Line(2) = {2, 3}; Physical Line("rod") = {1, 2};
Physical Point("ends") = {1, 3}; Physical Point("mid") = {2};
"""


def parts(problem, held, steps):
    result = spde.simulate(problem, steps=steps, observe={"free": "u", "held": held})
    return result.samples("free")[0], result.samples("held")[0]


@pytest.mark.parametrize(
    ("line", "wall"),
    [
        ("k*u - v", {"flux": {"u": "v - k*u"}}),
        ("k*u - v", {"flux": {"u": "v"}, "robin": {"u": "k"}}),
        ("k*u - k*u*v - v", {"flux": {"u": "v - k*u*(1 - v)"}}),
        pytest.param(
            "k*u*(1 - v) - v",
            {"flux": {"u": "v"}, "robin": {"u": "k*(1 - v)"}},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_membrane_keeps_the_total(line, wall):
    pde, held = ["du = laplace(u)*dt", f"dv = ({line})*dt"], {"at": 0, "of": "v"}
    boundary = {"left": wall, "right": {"flux": 0}}
    for k, steps in ((2, 1), (2, 20), (1e4, 20)):
        stated = {"boundary": boundary, "u0": {"u": 1}, "T": 0.5, "parameters": {"k": k}}
        free, bound = parts(spde.Problem(LINE, pde=pde, **stated), held, steps)
        assert free + bound == pytest.approx(1, abs=1e-10) and bound > 0.2


@pytest.mark.slow
def test_a_membrane_inside_reaches_its_equilibrium(tmp_path):
    (file := tmp_path / "rod.geo").write_text(ROD)
    pde = ["du = laplace(u)*dt", "dv = (2*u - v)*dt"]
    boundary = {"mid": {"flux": {"u": "v - 2*u"}}, "ends": {"flux": 0}}
    problem = spde.Problem(file, pde=pde, boundary=boundary, u0={"u": 1}, T=20)
    assert parts(problem, {"at": 0.5, "of": "v"}, 100) == pytest.approx([1 / 3, 2 / 3], abs=1e-9)


def test_the_letters_c_and_f_exchange_in_the_bulk():
    stated = {"c": {"u": 2, "v": 1}, "f": {"u": "v", "v": "2*u"}, "u0": {"u": "2*x"}}
    found = parts(spde.Problem(LINE, unknowns=["u", "v"], boundary=SEALED, **stated), "v", 40)
    assert sum(found) == pytest.approx(1, abs=1e-13)
    assert found == pytest.approx(linalg.expm(np.array([[-2, 1], [2, -1]]))[:, 0], rel=1e-3)


@pytest.mark.slow
def test_a_c_that_follows_the_unknowns_agrees_with_an_f():
    stated = {"c": {"u": "1 + v"}, "f": {"v": "u + u*v"}, "u0": {"u": "2*x"}}
    found = parts(spde.Problem(LINE, unknowns=["u", "v"], boundary=SEALED, **stated), "v", 10)
    assert sum(found) == pytest.approx(1, abs=1e-13)


def test_a_flux_that_is_linear_is_a_robin_condition():
    def mass(wall):
        problem = spde.Problem(LINE, u0=1, boundary={"default": wall})
        return spde.simulate(problem, steps=4, observe={"mass": "u"}).samples("mass")

    assert mass({"flux": "500*(2 - u)"}) == pytest.approx(mass({"flux": 1000, "robin": 500}), 1e-12)


def test_a_patch_of_receptors_keeps_the_total():
    binding = "where(y > 0.43, 2, 0)*u - v"
    pde, held = (
        ["du = laplace(u)*dt", f"dv = ({binding})*dt"],
        {"integral": "v", "boundary": "left"},
    )
    boundary = {"left": {"flux": {"u": f"-({binding})"}}} | SEALED
    problem = spde.Problem(spde.Domain.square(4), pde=pde, boundary=boundary, u0={"u": 1}, T=20)
    share = 1 / (1 + 2 * 0.57)
    assert parts(problem, held, 100) == pytest.approx([share, 1 - share], abs=1e-8)

"""What `check` says of equations as text."""

import re
import warnings

import pytest

import spdefenics as spde
from spdefenics.studies.check import check

RING = spde.Domain.interval(32, periodic=True)
SPINODAL = ["du = laplace(mu)*dt", "mu = -u - k*laplace(u)"]
WAVE = ["du = v*dt", "dv = k*laplace(u)*dt"]


def checked(pde, k, steps, **run):
    problem = spde.Problem(RING, pde=pde, parameters={"k": k}, u0={"u": "sin(2*pi*x)"})
    with warnings.catch_warnings(action="ignore", category=spde.StudyWarning):
        return check(problem, steps=steps, scheme="euler", **run)


def test_the_split_is_printed():
    report = checked(SPINODAL, 0.1, 100)
    assert report.summary()["split"]["mu"]["implicit"] == "-k*laplace(u) - u - mu"
    assert re.search(r"du = implicit\*dt\n +implicit \(u\) +laplace\(mu\)\n", report.table())


@pytest.mark.parametrize(
    ("pde", "k", "steps", "expected"),
    [
        (SPINODAL, 0.01, 100, None),
        (SPINODAL, 0.01, 20, "growth like exp(25 t)"),  # 1/4k = 25
        (SPINODAL, -0.01, 100, "ill posed"),
        (WAVE, 1, 100, None),
        (WAVE, 1, 10, "lose the phase"),
        (WAVE, -1, 100, "ill posed"),
        ("-laplace(u) - k*u = 1", 5, 1, None),
    ],
)
def test_linear_terms_are_judged_by_plane_waves(pde, k, steps, expected):
    found = checked(pde, k, steps).summary()["warnings"]
    assert [expected in each for each in found] == ([True] if expected else []), found


def test_rough_stratonovich_noise_is_refused_for_cross_terms_too():
    pde = ["dp = -q*dW", "dq = p*dW"]
    problem = spde.Problem(RING, pde=pde, noise={"r": 0}, calculus="stratonovich")
    with pytest.raises(spde.InputError, match="trace-class"):
        spde.simulate(problem, steps=1)

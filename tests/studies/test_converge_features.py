"""`converge` on periodic and curved domains, with jumps, random inputs, bounds and no time."""

import numpy as np
import pytest

import spdefenics as spde

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

SEALED = {"default": {"flux": 0}}


def in_space(problem, observe, **run):
    run = {"refine": 2, "steps": 4, "levels": {"refine": [0, 1]}} | run
    return spde.converge(problem, observe=observe, **run).summary()["space"]


def assert_within(weak, exact):
    gaps = (np.array(weak["difference"]) - exact) / weak["stderr"]
    assert abs(gaps).max() < 4, gaps


@pytest.mark.parametrize("lumped", [False, True])
def test_a_periodic_pde_has_the_weak_errors_of_its_fourier_modes(lumped):
    def energy(cells):
        cosines = np.cos(2 * np.pi * np.arange(cells) / cells)
        rates = 2 * cells**2 * (1 - cosines) / (1 if lumped else (2 + cosines) / 3)
        return sum((1 + rates / 400) ** (-2 * n) for n in range(1, 5)).sum() / 400

    ring = spde.Domain.interval(4, periodic=True)
    noise = {"r": 0, "modes": "all"}
    problem = spde.Problem(ring, pde="du = laplace(u)*dt + dW", noise=noise, T=0.01)
    weak = in_space(problem, {"energy": "u^2"}, samples=2048, lumped=lumped)["weak"]
    assert_within(weak["energy"], [energy(cells) - energy(16) for cells in (4, 8)])


@pytest.mark.parametrize("lumped", [False, True])
def test_every_level_gets_the_same_jumps(lumped):
    noise = spde.PoissonNoise(rate=20)
    problem = spde.Problem(spde.Domain.interval(4), noise=noise, boundary=SEALED)
    found = in_space(problem, {"mass": "u"}, samples=32, lumped=lumped)
    assert max(found["weak"]["mass"]["value"] + found["weak"]["mass"]["stderr"]) < 1e-10
    assert found["error"]["value"][0] > 1.5 * found["error"]["value"][1] > 0


@pytest.mark.parametrize("lumped", [False, True])
def test_a_steady_problem_with_a_random_number_has_the_error_of_interpolation(lumped):
    law = {"k": {"kind": "uniform", "low": 1, "high": 2}}
    problem = spde.Problem(spde.Domain.interval(4), pde="-div(k*grad(u)) = 2", random=law)
    weak = in_space(problem, {"mass": "u"}, steps=1, samples=256, lumped=lumped)["weak"]["mass"]
    # The nodes have x (1 - x)/k exactly, and the trapezoidal rule loses h²/6k of its integral.
    assert_within(weak, [-np.log(2) * (1 / cells**2 - 1 / 256) / 6 for cells in (4, 8)])
    assert weak["rate"] == pytest.approx(np.log2(5))


def test_lumped_levels_share_a_random_field():
    field = {"Y": {"kind": "matern", "length": 0.5, "smoothness": 2.5, "modes": 4}}
    problem = spde.Problem(spde.Domain.interval(8), f="Y", random=field)
    found = in_space(problem, None, refine=4, samples=64, lumped=True)
    assert found["error"]["rate"] == pytest.approx(2, abs=0.15)


def test_bounded_levels_keep_the_mean_mass_and_follow_the_reference():
    noise = spde.SpectralNoise(r=0)
    stated = {"g": "sqrt(u)", "u0": 0.5, "lower": 0, "boundary": SEALED, "T": 0.25}
    problem = spde.Problem(spde.Domain.interval(4), noise=noise, **stated)
    weak = in_space(problem, {"mass": "u"}, steps=32, samples=1024)["weak"]["mass"]
    assert_within(weak, 0)
    # The mass has the variance T/2, so the difference of independent levels would have T.
    assert max(weak["stderr"]) * np.sqrt(1024) < np.sqrt(0.25) / 2


@pytest.mark.parametrize("lumped", [False, True])
def test_second_order_on_a_sphere(lumped):
    noise = spde.ScalarNoise()
    problem = spde.Problem(spde.Domain.sphere(0.7), g="0.2*u", u0="z", noise=noise, T=0.1)
    found = in_space(problem, {"square": "u^2"}, refine=3, samples=16, lumped=lumped)
    assert 1.5 < found["error"]["rate"] < 2.3
    assert found["weak"]["square"]["value"][0] > 2 * found["weak"]["square"]["value"][1]

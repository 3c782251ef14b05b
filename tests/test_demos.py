"""Every demo runs at a small size, writes its files, and shows what it claims to show."""

import tomllib
from pathlib import Path
from subprocess import CompletedProcess

import numpy as np
import pytest
from typer.testing import CliRunner

import spdefenics as spde
from spdefenics.cli.commands import app
from spdefenics.cli.problem_file import read_problem_file

DEMOS = Path(__file__).parents[1] / "demos"
CHECKS = {}


def demo(name, *arguments, ranks=0):
    """Register a demo's check, with the overrides or script arguments that make it small."""

    def register(check):
        CHECKS[name] = arguments, ranks, check
        return check

    return register


def mean(result, name):
    return result.summary()["observables"][name]["mean"]


def within_sampling_error(result, name, expected, bias=0):
    stderr = result.summary()["observables"][name]["stderr"]
    assert stderr < abs(expected) / 4, "too noisy to tell"
    return abs(mean(result, name) - expected) < 4 * stderr + bias


def at(function, *point):
    """Return a field's value at the node nearest to a point."""
    nodes = function.function_space.tabulate_dof_coordinates()[:, : len(point)]
    return function.x.array[np.linalg.norm(nodes - point, axis=1).argmin()]


def finished(folder, *pictures):
    result = spde.load(folder)
    assert not result.partial
    assert np.isfinite(result.data["mean"]).all()
    for name in ("summary.json", "fields.pvd", "fields.png", *pictures):
        assert (folder / name).stat().st_size > 0
    return result


@pytest.mark.parametrize(
    "name", sorted(path.name for path in DEMOS.iterdir() if path.suffix in (".py", ".toml"))
)
@pytest.mark.parametrize(
    "budget", ["off", pytest.param("on", marks=[pytest.mark.slow, pytest.mark.whole_error])]
)
def test_demo(name, budget, mpirun, tmp_path, monkeypatch):
    arguments, ranks, check = CHECKS[name]
    path = DEMOS / name
    if budget == "on" and (path.suffix == ".py" or "estimate" in name):
        pytest.skip("it has run so already")
    if path.suffix == ".py":
        run = mpirun(ranks, path, *arguments)
    else:
        command = next((each for each in ("estimate", "rare") if each in name), "simulate")
        overrides = [word for setting in arguments for word in ("--set", setting)]
        overrides += ["--set", "run.budget=false"] * (budget == "off" and command != "estimate")
        if ranks:
            run = mpirun(ranks, "-m", "spdefenics", command, path, *overrides)
        else:  # in this process, which has done the imports
            monkeypatch.chdir(tmp_path)
            done = CliRunner().invoke(app, [command, str(path), *overrides], catch_exceptions=False)
            run = CompletedProcess(name, done.exit_code, done.stdout, done.stderr)
    assert run.returncode == 0, run.stderr
    check(tmp_path / "results" / path.stem, run)


@demo("interval.toml", "run.refine=2", "run.steps=128", "run.samples=512")
def interval(folder, run):
    # The heat equation's first mode; the drift multiplies it by at most exp(T).
    mass = 4 * np.cos(np.pi / 4) / np.pi**2 * np.exp(-(np.pi**2) / 8)
    growth = np.exp(1 / 8) - 1
    result = finished(folder, "observables.png")
    assert within_sampling_error(result, "mass", mass * (1 + growth / 2), bias=mass * growth / 2)


LOUDER = "parameters.sigma=0.08", "domain.cells=24", "equation.T=10", "run.steps=100"


@demo("rare_nucleation.toml", *LOUDER, "rare.particles=200")
def rare_nucleation(folder, run):
    result = spde.load(folder)
    assert result.converged and not result.warnings and (folder / "path.png").stat().st_size > 0
    # At this noise plain sampling sees the event too.
    stated = read_problem_file(DEMOS / "rare_nucleation.toml", [*LOUDER, "run.samples=20000"])
    plain = spde.simulate(stated.problem, **stated.arguments("simulate") | {"seed": 2})
    seen = np.isfinite(plain.samples("flip"))
    assert 50 < seen.sum() < 2000
    assert abs(result.value - seen.mean()) < 4 * np.hypot(result.stderr, seen.std() / 20000**0.5)
    last = result.path().sel(unknown="u")[-1]
    shift = 0.5826 * 0.08 * 0.1**0.5  # the flip may lie within the last step
    assert last.mean() >= -shift
    assert last.max() > 0.8 and last.min() < -0.5  # a droplet, not a drift


@demo("disk.toml", "domain.h=0.08", "run.steps=64", "run.samples=256", ranks=2)
def disk(folder, run):
    result = finished(folder, "observables.png")
    assert run.stdout.count("Simulation") == 1
    assert result.summary()["solver"]["ranks"] == 2
    assert not result.warnings
    # u0 - 1/2 is odd about the centre, and Ito noise leaves the mean alone.
    assert within_sampling_error(result, "centre", 0.5)
    assert mean(result, "mass") < np.pi / 2


@demo("ball.toml", "domain.h=0.2", "noise.modes=16", "run.steps=32", "run.samples=256")
def ball(folder, run):
    result = finished(folder)
    assert within_sampling_error(result, "centre", 0.5)  # as in the disk
    assert 0 < mean(result, "heat") < 2 * np.pi / 3


@demo("langmuir.py", 16, 1024)
def langmuir(folder, run):
    smooth, white = (spde.load(folder / name).summary() for name in ("smooth", "white"))
    for axis in ("space", "time"):
        assert smooth[axis]["weighted_error"]["rate"] > white[axis]["weighted_error"]["rate"] > 0
    assert (folder / "convergence.png").exists()


@demo("ellipse.py", 32, 32, ranks=2)
def ellipse(folder, run):
    result = finished(folder)
    # The vein leads heat to the cold wall.
    assert at(result.mean(), 0, -0.3) < at(result.mean(), 0.6, 0) / 2
    assert 0 < mean(result, "heat") < np.pi * 0.6


@demo("ellipsoid.py", 16, 32)
def ellipsoid(folder, run):
    result = finished(folder, "largest.png")
    start, end = result.data["observable_mean"].sel(observable="population")[[0, -1]]
    # The colony's integral, by the midpoint rule. The wall holds 0, which halves it in the layer of
    # cells there, about 0.09 thick.
    x, y, z = np.ogrid[(slice(-0.99, 1, 0.02),) * 3]
    radius = np.sqrt(x**2 + (y / 0.75) ** 2 + (z / 0.5) ** 2)
    depth = (1 - radius) * radius / np.sqrt(x**2 + (y / 0.75**2) ** 2 + (z / 0.5**2) ** 2)
    colony = np.clip(depth / 0.09, 0, 1) * np.exp(-10 * ((x - 0.5) ** 2 + y**2 + z**2))
    assert start == pytest.approx(colony.sum() * 0.02**3, rel=0.05)
    assert not result.warnings
    assert 2 * start < end < 4 / 3 * np.pi * 0.75 * 0.5


@demo("aquifer.toml", "noise.modes=16", "run.steps=100", "run.samples=32")
def aquifer(folder, run):
    result = finished(folder, "probability.png")
    risk = result.probability("over_limit")
    assert at(risk, 0, 1.05) == 1
    assert at(risk, 2, 0) == at(risk, 2, 2) == 0
    # The plume goes round the lens, and is nearer to the northern well.
    assert at(result.mean(), 1.8, 1) < at(result.mean(), 1.8, 1.4) / 4
    assert mean(result, "north_well") > mean(result, "south_well") > 0
    assert result.samples("north_closes").min() > 1.5  # the water needs that long to get there


@demo("aquifer_estimate.toml", "estimate.tolerance=0.05", "noise.modes=16", "run.steps=16")
def aquifer_estimate(folder, run):
    result = finished(folder, "levels.png", "probability.png")
    assert result.converged
    # Some of what leaked in is adsorbed: on average it has been there for under T/2.
    leaked = 0.25 * np.sqrt(np.pi) * (4 - 1 / 5)
    assert leaked * np.exp(-0.25 * 4) < result.value < leaked


def test_the_two_aquifers_are_one_model():
    plain, multilevel = (
        tomllib.loads((DEMOS / name).read_text())
        for name in ("aquifer.toml", "aquifer_estimate.toml")
    )
    del plain["noise"]["modes"]
    for section in ("parameters", "equation", "region", "boundary", "noise"):
        assert plain[section] == multilevel[section]


@demo("allen_cahn.toml", "noise.modes=64", "run.steps=400", "run.samples=32")
def allen_cahn(folder, run):
    result = finished(folder, "observables.png")
    flip, nucleation, phase = map(result.samples, ("flip", "nucleation", "phase"))
    flipped = np.isfinite(flip)
    assert 0 < flipped.sum() < len(flip)
    assert (nucleation[flipped] < flip[flipped]).all()
    assert (phase[~flipped] < 0).all()


@demo("anderson.py", 1024, 512, ranks=2)
def anderson(folder, run):
    result = finished(folder, "moments.png", "extreme.png")
    assert within_sampling_error(result, "mass", 2 / np.pi * np.exp(-0.01 * np.pi**2 * 2))
    assert result.quantile("mass", 0.5).value < mean(result, "mass") / 2
    assert run.stderr.count("dominate the moment of order 6") == 1
    assert "dominate the moment of order 1" not in run.stderr


@demo("fitzhugh_nagumo.toml", "domain.cells=64", "noise.modes=16", "run.steps=750", "run.samples=4")
def fitzhugh_nagumo(folder, run):
    result = finished(folder)
    # A front into resting tissue runs at sqrt(1/(6 epsilon)) (u1 + u3 - 2 u2), with the roots of
    # the cubic at rest. The growth of v slows it.
    low, middle, high = np.sort(np.roots([-1 / 3, 0, 1, 0.6656]).real)
    fastest = (low + high - 2 * middle) / np.sqrt(6 * 0.3)
    speed = (45 - 3) / result.samples("arrival")
    assert ((fastest / 2 < speed) & (speed < fastest)).all()
    # Waves that did not curl up would have left by t = 50.
    assert result.samples("excited").min() > 0.1


@demo("heat_sink.toml", "noise.modes=16", "run.steps=50", "run.samples=32", "equation.T=5")
def heat_sink(folder, run):
    result = finished(folder, "observables.png")
    assert within_sampling_error(result, "heat_loss", 80)  # the chip's power, once settled
    assert (result.samples("peak") >= result.samples("hottest")).all()
    assert at(result.mean(), 0, 0, -0.15) > 2 * at(result.mean(), 1, 1, 1.2) > 0


@demo("wellfield.toml", "domain.cells=[32, 16]", "random.Y.modes=64", "run.samples=16", ranks=2)
def wellfield(folder, run):
    result = finished(folder, "probability.png")
    # Water is conserved in every sample: in winter the well draws 0.1.
    drawn = -result.samples("from_upstream") - result.samples("to_river")
    assert drawn == pytest.approx(np.full(16, 0.1), rel=1e-9)
    assert result.samples("to_river").std() > 0.1
    chance = result.probability("over_limit")
    assert (at(chance, 0.75, 1.25), at(chance, 0, 0)) == (1, 0)


@demo("kalman_filter.py", 64, 16, ranks=2)
def kalman_filter(folder, run):
    t, error, spread, _ = np.loadtxt(folder / "error.csv", delimiter=",").T
    assert error[t > 2].mean() < error[0] / 4
    # For a linear model the members' spread is the error, but for the sampling of the gain.
    assert 0.5 < spread[t > 2].mean() / error[t > 2].mean() < 2
    assert (folder / "error.png").exists() and "Warning" not in run.stderr


@demo("fisher_kpp.toml", "domain.cells=200", "run.steps=400", "run.samples=64")
def fisher_kpp(folder, run):
    result = finished(folder, "observables.png")
    assert not result.warnings
    assert result.data["path"].min() >= 0 and result.data["path"].max() <= 1
    # The noise has mean 0, so the front moves by its drift, which is 2 without noise.
    front = result.data["observable_mean"].sel(observable="front").interp(time=[20, 40])
    speed = float(front[1] - front[0]) / 20
    assert abs(speed - mean(result, "speed")) < 4 * np.sqrt(2 / 50 / 20 / 64)
    assert 1.4 < speed < 1.85


@demo("spinodal.toml", "domain.cells=32", "domain.extent=[0, 32]")
def spinodal(folder, run):
    result = finished(folder, "observables.png")
    assert not result.warnings
    assert abs(result.samples("mass")).max() < 1e-10
    # The observables divide by the whole demo's area. The mixture has the energy 1/4. Between
    # pure phases, a wall tanh(x/√2) lacks three times its energy in u².
    separation, energy = (4 * mean(result, name) for name in ("separation", "energy"))
    assert energy < 0.15 and separation == pytest.approx(1 - 3 * energy, abs=0.05)


@demo(
    "turbulence.toml",
    "domain.cells=48",
    "equation.T=0.25",
    "run.steps=16",
    "run.times=[0.25]",
    "run.samples=64",
)
def turbulence(folder, run):
    result = finished(folder, "observables.png")
    assert not result.warnings
    assert abs(result.samples("circulation")).max() < 1e-9
    # Advection keeps the energy, so at first each Fourier mode keeps what the force puts in.
    squares = np.add.outer(*2 * [np.arange(-40, 41) ** 2]).ravel()
    squares = squares[squares > 0]
    decay = 2 * (0.003 * squares + 0.02)
    modes = 434**2 / (50.0 + squares) ** 4 * -np.expm1(-decay * 0.25) / decay
    exact = modes.sum() / (8 * np.pi**2)
    mesh_error = 25 * (2 * np.pi / 48) ** 2 / 4  # of order (wavenumber h)²
    assert within_sampling_error(result, "energy", exact, bias=mesh_error * exact)


@demo("sphere_patterns.toml", "domain.radius=6", "equation.T=50", "run.steps=250", "run.times=[50]")
def sphere_patterns(folder, run):
    result = finished(folder, "observables.png")
    assert not result.warnings
    # Growth stops where the mean of u² is epsilon over the kurtosis: 3/2 for stripes, 3 for noise.
    assert 1.5 < 0.3 / (mean(result, "intensity") * (16 / 6) ** 2) < 3
    assert mean(result, "slope") / mean(result, "intensity") == pytest.approx(1, abs=0.15)

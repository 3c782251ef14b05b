import json
import sys

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.model.settings import parse_settings
from spdefenics.model.time_grid import TimeGrid
from spdefenics.planning import memory as model
from spdefenics.planning import plan as resources


def planned(domain, refine, memory, sizes=(1,)):
    problem = spde.Problem(domain, noise=spde.SpectralNoise(r=2, modes=64))
    settings = parse_settings(problem, steps=1)
    needs = model.Needs(samples=1000, refines=[refine])
    return resources.make_plan(problem, settings, TimeGrid.of_sizes(sizes), memory, needs)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "domain",
    [lambda: spde.Domain.interval(5), lambda: spde.Domain.disk(0.3), lambda: spde.Domain.cube(4)],
)
def test_sizes_are_foreseen(domain, degree):
    problem = spde.Problem(domain())
    cells, dofs = model.estimated_size(problem, 2, degree)
    summary = spde.simulate(problem, steps=1, refine=2, degree=degree).summary()
    assert cells == summary["cells"] and dofs == pytest.approx(summary["dofs"], rel=0.2)


def test_less_memory_means_narrower_blocks_and_then_multigrid():
    cube, choices = spde.Domain.cube(8), []
    for memory in np.geomspace(20e9, 0.5e9, 200):
        try:
            plan = planned(cube, 3, memory)
        except resources.OutOfMemory:
            break
        assert plan.needed <= memory
        choices.append((plan.direct, plan.widths[0]))
    assert choices[0] == (True, 32) and choices[-1] == (False, 16) and len(choices) < 200
    assert choices == sorted(choices, reverse=True)


def test_a_factor_that_a_node_holds_once_fits_more_ranks(monkeypatch):
    cube = spde.Domain.cube(8)
    monkeypatch.setattr(model, "_sharers", lambda settings, team: 8)
    monkeypatch.setattr(model, "room_to_share", lambda: 1e12)
    assert planned(cube, 3, 3e9).direct
    monkeypatch.setattr(model, "room_to_share", lambda: 64e6)
    assert not planned(cube, 3, 3e9).direct


def test_each_size_of_step_takes_a_factor(monkeypatch):
    monkeypatch.setattr(model, "_sharers", lambda settings, team: 1)
    cube = spde.Domain.cube(8)
    one, two, two_again, three = (
        planned(cube, 3, 1e12, sizes).needed
        for sizes in ([0.5, 0.5], [0.75, 0.25], [0.25, 0.5, 0.25], [0.5, 0.375, 0.125])
    )
    entries = model.factor_entries(model.estimated_size(spde.Problem(cube), 3, 1)[1], 3)
    assert two == two_again
    assert [two - one, three - two] == pytest.approx([12 * entries] * 2)  # a value and an index
    assert planned(cube, 3, one).direct and not planned(cube, 3, one, [0.75, 0.25]).direct


def test_multigrid_gives_the_direct_solves_numbers(monkeypatch):
    problem = spde.Problem(
        spde.Domain.square(24), g="cos(u)", noise=spde.SpectralNoise(r=2, modes=6)
    )
    direct = spde.simulate(problem, steps=4, samples=8)
    monkeypatch.setattr(model, "factor_entries", lambda dofs, dim: 1e15)
    iterative = spde.simulate(problem, steps=4, samples=8)
    assert iterative.summary()["solver"] | {"ranks": 1} == {
        "kind": "multigrid",
        "block_width": 8,
        "ranks": 1,
        "direct_eigenproblem": False,
    }
    np.testing.assert_allclose(iterative.data["mean"], direct.data["mean"], atol=1e-8)


@pytest.mark.parametrize("run", [{"refine": 12}, {"samples": 10**13}, {"memory_gb": 0.1}])
def test_a_run_that_would_not_fit_is_refused_with_the_estimate(run):
    with pytest.raises(spde.InputError, match=r"would need about \S+ GB"):
        spde.simulate(
            spde.Problem(spde.Domain.square(64), noise=spde.ScalarNoise()), steps=1, **run
        )


PEAK = """
import json, pathlib, re, sys
import spdefenics as spde
from spdefenics.noise.bases import cache
from spdefenics.planning import plan

cache.cache_folder = lambda kind: pathlib.Path()
plans, made = [], plan.Plan
plan.Plan = lambda *chosen: plans.append(made(*chosen)) or plans[-1]
shape, cells, noise, *run = json.loads(sys.argv[1])
problem = spde.Problem(getattr(spde.Domain, shape)(cells), noise=noise)
spde.simulate(problem, steps=2, samples=32, progress=False, **dict(*run))
# Unlike getrusage's, this peak leaves out the parent's.
status = pathlib.Path("/proc/self/status").read_text()
print(plans[-1].needed, 1024 * int(re.search("VmHWM:[^0-9]*([0-9]+)", status)[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    "case",
    [
        ("square", 128, {"r": 1.5, "modes": "all"}),
        pytest.param(("square", 300, {"r": 2, "modes": 64}), marks=pytest.mark.slow),
        pytest.param(("cube", 40, {"kind": "scalar"}), marks=pytest.mark.slow),
        pytest.param(
            ("cube", 40, {"kind": "scalar"}, {"petsc_options": {"pc_type": "gamg"}}),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            ("square", 200, {"kind": "matern", "length": 0.3, "modes": 256}), marks=pytest.mark.slow
        ),
    ],
)
def test_the_memory_model_is_near_the_measured_peak(mpirun, case):
    done = mpirun(0, "-c", PEAK, json.dumps(case))
    assert done.returncode == 0, done.stderr
    needed, peak = map(float, done.stdout.split())
    assert 0.9 * peak < needed < 1.5 * peak

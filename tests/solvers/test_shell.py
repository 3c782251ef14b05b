"""A PETSc KSP solves each implicit step, by PETSc's own count of its `KSPSolve` events."""

import pytest
from petsc4py import PETSc

import spdefenics as spde
from spdefenics.solvers import choice

STEPS = 6
NOISE = {"r": 1, "operator": "laplacian"}
SYSTEM = ["du = (laplace(u) + laplace(v)/4)*dt + dW", "dv = (laplace(v) - laplace(u)/4)*dt"]
CASES = {
    "constant": ({}, {}),
    "a(t)": ({"a": "1 + t"}, {}),
    "a(u)": ({"a": "1 + u^2"}, {}),
    "random a": ({"a": "k", "random": {"k": {"kind": "uniform", "low": 1, "high": 2}}}, {}),
    "gamg": ({}, {"petsc_options": {"pc_type": "gamg"}}),
    "a(t) by gamg": ({"a": "1 + t"}, {"petsc_options": {"pc_type": "gamg"}}),
    "left to PETSc": ({}, {"petsc_options": {"ksp_type": "minres", "pc_type": "icc"}}),
    "system": ({"pde": SYSTEM}, {}),
    "system by ILU": ({"pde": SYSTEM}, {"petsc_options": {"pc_type": "ilu"}}),
}


def solves_in_a_step(stated, settings):
    """Return the mean count of a step of one block, leaving out the first with its set-up."""
    PETSc.Log.begin()
    problem = spde.Problem(spde.Domain.interval(12), noise=NOISE, **stated)
    ensemble = spde.Ensemble(problem, steps=1 + STEPS, samples=8, scheme="euler", **settings)
    ensemble.advance(1)
    event = PETSc.Log.Event("KSPSolve")
    before = event.getPerfInfo()["count"]
    ensemble.advance(STEPS)
    return (event.getPerfInfo()["count"] - before) / STEPS


@pytest.mark.parametrize("name", CASES)
def test_a_step_is_one_ksp_solve(name):
    assert solves_in_a_step(*CASES[name]) == 1


def test_so_is_a_step_by_the_factors_of_the_mean(monkeypatch):
    monkeypatch.setattr(choice, "is_worthwhile", lambda *_: True)
    assert solves_in_a_step(*CASES["a(u)"]) == 1


def on_every_rank():
    def solves(steps):
        before = event.getPerfInfo()["count"]
        run = {"samples": 8, "scheme": "euler", "ranks_per_sample": 2, "observe": {"m": "u"}}
        spde.simulate(problem, steps=steps, **run)
        return event.getPerfInfo()["count"] - before

    PETSc.Log.begin()
    event = PETSc.Log.Event("KSPSolve")
    problem = spde.Problem(spde.Domain.interval(12), noise={"r": 1})
    solves(100)  # finds the basis
    assert solves(100 + STEPS) - solves(100) == STEPS


def test_so_is_a_step_on_a_mesh_that_ranks_share(mpirun):
    script = f"import runpy; runpy.run_path({__file__!r})['on_every_rank']()"
    done = mpirun(2, "-m", "mpi4py", "-c", script, timeout=200)
    assert done.returncode == 0, done.stderr

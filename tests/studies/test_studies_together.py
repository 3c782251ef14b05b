"""`sample`, `sweep` and `rare` with the other features, against `simulate`; and as commands."""

import json

import numpy as np
import pytest

import spdefenics as spde

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

SMOOTH = {"r": 1, "shift": 1}
SEALED = {"default": {"flux": 0}}


def line(**stated):
    return {"domain": spde.Domain.interval(6), "noise": SMOOTH, "g": "s"} | stated


CASES = {
    "crank-nicolson": lambda: (line(), {"scheme": "crank-nicolson", "degree": 2, "refine": 1}),
    "milstein": lambda: (line(g="s*(1 + u)"), {"scheme": "milstein", "lumped": True}),
    "exponential": lambda: (line(), {"scheme": "exponential"}),
    "midpoint": lambda: (line(f="-u^3", calculus="stratonovich"), {"scheme": "midpoint"}),
    "bounds": lambda: (line(g="s*u", u0=1, lower=0, boundary=SEALED), {}),
    "system": lambda: (line(unknowns=["u", "v"], f={"u": "v"}), {}),
    "sphere": lambda: (line(domain=spde.Domain.sphere(0.8)), {}),
    "random operator": lambda: (
        line(
            a="k", noise={"kind": "scalar"}, random={"k": {"kind": "uniform", "low": 1, "high": 2}}
        ),
        {},
    ),
    "conserved pde": lambda: (
        {
            "domain": spde.Domain.square(3, periodic=True),
            "pde": ["du = laplace(mu)*dt + s*div(dW)", "mu = u - 0.01*laplace(u)"],
            "noise": {"r": 0, "vector": True},
        },
        {},
    ),
    "jumps": lambda: (line(noise={"kind": "poisson", "rate": 20}), {}),
}
QUICK = ("conserved pde",)


@pytest.mark.parametrize(
    "case", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in CASES]
)
def test_each_study_agrees_with_simulate(case, tmp_path):
    stated, run = CASES[case]()
    problem, run = spde.Problem(**stated, parameters={"s": 0.5}), run | {"steps": 8, "seed": 1}
    observe = {"size": "u**2"}
    plain = spde.simulate(problem, samples=2000, observe=observe, **run)

    keep = [*problem.unknowns, *problem.random, "W", "dW"]
    kept = spde.sample(problem, samples=9, keep=keep, out=tmp_path, **run)
    for name in problem.unknowns:
        np.testing.assert_allclose(kept[name][8], plain.path(8).sel(unknown=name), atol=1e-9)
    assert kept.plot().axes and kept.table()

    swept = spde.sweep(problem, {"s": [0.25, 0.5]}, samples=9, observe=observe, **run)
    np.testing.assert_allclose(swept.samples("size")[1], plain.samples("size")[:9], rtol=1e-7)

    observe["hit"] = {"first_passage": "size", "above": plain.quantile("size", 0.98).value}
    seen = np.isfinite(spde.simulate(problem, samples=8000, observe=observe, **run).samples("hit"))
    split = spde.rare(problem, observe=observe, particles=200, **run | {"seed": 2})
    assert abs(split.value - seen.mean()) < 4 * np.hypot(split.stderr, seen.std() / 8000**0.5)
    assert split.converged and split.plot_path().axes


@pytest.mark.parametrize(
    ("study", "picture"), [("sample", "fields"), ("sweep", "sweep"), ("rare", "path")]
)
def test_one_file_serves_every_command(study, picture, mpirun, tmp_path):
    (tmp_path / "p.toml").write_text(
        """
        domain = {shape = "interval", cells = 6}
        parameters = {s = 1}
        equation = {g = "s"}
        noise = {r = 1}
        run = {steps = 8, samples = 8, times = [0.5]}
        observe = {mass = "u", hit = {first_passage = "mass", above = 0.15}}
        sample = {grid = 5, keep = ["u", "W"]}
        sweep = {s = [1, "2*pi"]}
        rare = {event = "hit", tolerance = 0.2, particles = 64}
        """
    )
    done = mpirun(0, "-m", "spdefenics", study, "p.toml", "--json")
    assert done.returncode == 0, done.stderr
    summary, folder = json.loads(done.stdout), tmp_path / "results" / "p"
    assert summary == spde.load(folder).summary() and (folder / f"{picture}.png").exists()
    if study == "sample":
        assert summary["arrays"]["W"]["shape"] == [8, 2, 5]
    elif study == "sweep":
        low, high = summary["observables"]["mass"]["mean"]
        assert high == pytest.approx(2 * np.pi * low)
    else:
        assert 0 < summary["stderr"] <= 0.2 * summary["value"]

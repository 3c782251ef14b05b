"""A call resumes a folder's run if it states the same, and is refused by key if not."""

import shutil

import pytest

import spdefenics as spde
from tests.formats.releases import HERE, RELEASES

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

SCALAR = {"kind": "scalar"}
STATED = {
    "pde": "du = (laplace(u) + k*sin(u)^2)*dt + dW + x*dB",
    "noise": {"W": SCALAR, "B": SCALAR},
    "parameters": {"k": 2},
    "boundary": {"left": {"flux": 1}},
}


def simulate(out, samples, *, length=1, run=None, **changes):
    problem = spde.Problem(spde.Domain.interval(2, extent=(0, length)), **STATED | changes)
    run = {"steps": 2, "refine": 1, "observe": {"m": "k*u"}} | (run or {})
    return spde.simulate(problem, samples=samples, out=out, **run)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    simulate(folder := tmp_path_factory.mktemp("run"), 8)
    return folder


@pytest.fixture(params=["with its checkpoint", "a result alone"])
def out(request, original, tmp_path):
    folder = shutil.copytree(original, tmp_path / "out")
    if request.param == "a result alone":
        shutil.rmtree(folder / "checkpoint")
    return folder


def test_another_spelling_resumes(out):
    label = spde.load(out).summary()["identity"]
    respelt = {
        "pde": "du=dB*x + dW + dt*(Sin(u)**2*(1+1) + div(grad(u)))",
        "parameters": {"k": 2, "unused": 1},
        "boundary": {"LEFT": {"flux": "k/2"}},
    }
    summary = simulate(out, 16, run={"observe": {"m": "u*2"}}, **respelt).summary()
    assert (summary["identity"], summary["samples"]) == (label, 16)


@pytest.mark.parametrize(
    ("key", "changes"),
    [
        ("equation.pde", {"parameters": {"k": 3}}),
        ("equation.pde", {"pde": "du = (laplace(u) + k*sin(u^2))*dt + dW + x*dB"}),
        ("equation.u0", {"u0": lambda x: x[0]}),
        ("noise", {"noise": {"B": SCALAR, "W": SCALAR}}),
        ("boundary.left", {"boundary": {"right": {"flux": 1}}}),
        ("domain", {"length": 2}),
        ("run.seed", {"run": {"seed": 1}}),
        ("run.lumped", {"run": {"lumped": True}}),
        ("run.times", {"run": {"times": [0.5]}}),
        ("observe.m", {"run": {"observe": {"m": "u"}}}),
    ],
)
def test_a_refusal_names_the_key(key, changes, out):
    with pytest.raises(spde.InputError, match=f"a different study .*: {key}.* differs"):
        simulate(out, 16, **changes)


def test_samples_without_a_header_are_known_by_their_label(original, tmp_path):
    out = shutil.copytree(original, tmp_path / "out")
    for name in ("result.nc", "checkpoint/study.npz"):
        (out / name).unlink()
    with pytest.raises(spde.InputError, match="a different study"):
        simulate(out, 16, run={"seed": 1})
    assert simulate(out, 16).summary()["identity"] == spde.load(original).summary()["identity"]


@pytest.mark.parametrize(
    ("key", "changes"),
    [("equation.f", {"f": "k*k*u"}), ("sweep.varied", {"u0": lambda k, x: k * k * x[0]})],
)
def test_sweeps_that_agree_only_at_the_first_point_differ(key, changes, tmp_path):
    def sweep(**changes):
        stated = {"f": "k*u", "u0": lambda k, x: k * x[0], "parameters": {"k": 1}} | changes
        problem = spde.Problem(spde.Domain.interval(2), **stated)
        return spde.sweep(problem, {"k": [1, 2]}, observe={"m": "u"}, steps=1, out=tmp_path)

    assert sweep().summary()["identity"] == sweep().summary()["identity"]
    with pytest.raises(spde.InputError, match=f"{key} differs"):
        sweep(**changes)


@pytest.mark.parametrize("state", ["finished", "unfinished"])
@pytest.mark.parametrize(
    ("study", "change"),
    [
        ("converge", "converge.p=3"),
        ("converge", 'converge.schemes=["euler"]'),
        ("sample", "sample.grid=7"),
        ("sweep", "sweep.s=[0.1, 0.4]"),
        ("rare", "rare.particles=24"),
    ],
)
def test_a_released_run_is_told_apart_by_its_options(study, change, state, tmp_path):
    out = shutil.copytree(HERE / "version_2" / state / study, tmp_path / "out")
    key = change.split("=")[0].replace("sweep.s", "sweep.parameters")
    with pytest.raises(spde.InputError, match=f"{key} differs"):
        RELEASES["version_2"][0](study, change, out=out)

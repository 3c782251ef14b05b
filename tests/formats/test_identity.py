"""A call resumes a folder's run if it states the same, and is refused by key if not."""

import json
import shutil

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.results import folder as storage
from spdefenics.results import netcdf
from spdefenics.runtime.files import read_arrays, write_arrays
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
        ("run.lumped", {"run": {"lumped": False}}),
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


def as_version_2_stored_it(out, keeps_checkpoint):
    """Take the study's options out of a folder's records."""

    def without_options(text):
        record = json.loads(text)
        del record["options"], record["revision"]
        return json.dumps(record)

    data = storage.read(out)
    netcdf.write(data.assign_attrs(record=without_options(data.attrs["record"])), out / "result.nc")
    header = read_arrays(file := out / "checkpoint/study.npz")
    record = without_options(header["record"].tobytes())
    write_arrays(file, header | {"record": np.frombuffer(record.encode(), np.uint8)})
    if not keeps_checkpoint:
        shutil.rmtree(out / "checkpoint")


@pytest.mark.parametrize("keeps_checkpoint", [True, False])
def test_a_released_sweep_resumes_if_its_first_point_agrees(keeps_checkpoint, tmp_path):
    def sweep(samples, listed=(1, 2), out=tmp_path, **changes):
        stated = {"T": "k", "u0": lambda k, x: k * x[0], "parameters": {"k": 1}} | changes
        problem = spde.Problem(spde.Domain.interval(2), noise=SCALAR, **stated)
        run = {"observe": {"m": "u"}, "steps": 1, "samples": samples, "out": out}
        return spde.sweep(problem, {"k": listed}, **run)

    sweep(8)
    as_version_2_stored_it(tmp_path, keeps_checkpoint)
    with pytest.raises(spde.InputError, match=r"equation\.u0 differs"):
        sweep(16, u0=lambda k, x: -k * x[0])
    with pytest.raises(spde.InputError, match=r"sweep\.parameters differs"):
        sweep(16, (1, 3))
    np.testing.assert_allclose(sweep(16).mean("m"), sweep(16, out=None).mean("m"), rtol=1e-12)
    with pytest.raises(spde.InputError, match=r"sweep\.varied differs"):
        sweep(16, T="k*k")


class Damped:
    def bind(self, s, k):
        rhs = s.scratch()
        solve = s.solver(s.mass() + 2 * k * s.operator(), rhs, s.u)
        return [s.load(s.mass(s.u) + s.noise(s.u), rhs), solve]


@pytest.mark.parametrize("keeps_checkpoint", [True, False])
@pytest.mark.parametrize("scheme", [Damped(), "crank-nicolson"])
def test_released_schemes_are_known_by_their_labels(scheme, keeps_checkpoint, tmp_path):
    def converge(samples, schemes):
        problem = spde.Problem(spde.Domain.interval(2), noise=SCALAR)
        run = {"steps": 2, "levels": {"steps": [1]}, "samples": samples, "out": tmp_path}
        result = spde.converge(problem, schemes=schemes, **run)
        return sum("taken to be unchanged" in warning for warning in result.warnings)

    assert converge(8, {"mine": scheme}) == 0
    as_version_2_stored_it(tmp_path, keeps_checkpoint)
    for recorded_to_differ in ({"other": scheme}, {"mine": "euler"}, None):
        with pytest.raises(spde.InputError, match=r"converge\.schemes differs"):
            converge(16, recorded_to_differ)
    assert converge(16, {"mine": scheme}) == 1
    assert converge(24, {"renamed": scheme}) == 0
    with pytest.raises(spde.InputError, match=r"converge\.schemes differs"):
        converge(24, {"renamed": "exponential"})

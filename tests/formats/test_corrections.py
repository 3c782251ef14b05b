"""A stored run resumes if its method was right. If not, it is refused by name and left alone."""

import pytest

import spdefenics as spde

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

LINE = spde.Domain.interval(4)
RANDOM, SCALAR = {"random": {"k": {"kind": "uniform"}}}, {"noise": {"kind": "scalar"}}
WAVE = ["du = v*dt", "dv = laplace(u)*dt + dW"]
RIGHT = [
    {"pde": "laplace(u) = -k", **RANDOM},
    {"pde": "-du = -laplace(u)*dt + dW", "noise": {"r": 1}},
    {"pde": ["u*v = laplace(u) + k", "u - 1 = laplace(v)"], **RANDOM},
    {"pde": WAVE, "boundary": {"left": {"dirichlet": {"u": "t", "v": 1}}}, **SCALAR},
    {"pde": "du = -grad(u)*dt + dW", "boundary": {"left": {"dirichlet": {"u": 1}}}, **SCALAR},
]
WRONG = {
    "wrong sign": {"pde": "laplace(u) = -k", "boundary": {"right": {"flux": 1}}, **RANDOM},
    "held the flux": {"pde": ["du = -div(J)*dt + dW", "J = -grad(u)"], **SCALAR},
    "its velocity": {"pde": WAVE, "boundary": {"left": {"dirichlet": {"v": 1}}}, **SCALAR},
    "left out the u0 of u": {"pde": ["dm = dW", "u = m"], "u0": {"u": 1}, **SCALAR},
    "the Laplacian": {"pde": "-du = -2*laplace(u)*dt + dW", "noise": {"r": 1}},
    "one norm": {"pde": ["-laplace(u) = k - u^3", "n = 1e8"], "u0": {"n": 1e8}, **RANDOM},
    "total_flux of u": {"f": "grad(u)[0]", "boundary": {"left": {"total_flux": 0}}, **SCALAR},
    "where its flow leaves": {"pde": "du = -div([u])*dt + dW", **SCALAR},
    "where that enters": {"pde": "du = -grad(u)*dt + dW", **SCALAR},
}


def stored_earlier(monkeypatch, problem, **run):
    with monkeypatch.context() as earlier:
        earlier.setattr("spdefenics.studies.driver.REVISION", 0)
        spde.simulate(problem, steps=2, samples=8, **run)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("stated", RIGHT)
def test_a_rearranged_problem_that_was_right_resumes(stated, monkeypatch, tmp_path):
    problem = spde.Problem(LINE, **stated)
    stored_earlier(monkeypatch, problem, out=tmp_path)
    assert spde.simulate(problem, steps=2, samples=16, out=tmp_path).summary()["samples"] == 16


@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_run_opens_but_neither_resumes_nor_replays(fault, monkeypatch, tmp_path):
    problem = spde.Problem(LINE, **WRONG[fault])
    stored_earlier(monkeypatch, problem, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(spde.InputError, match=f"cannot be resumed: .*{fault}"):
        spde.simulate(problem, steps=2, samples=16, out=tmp_path)
    with pytest.raises(spde.InputError, match=f"cannot be computed again: .*{fault}"):
        spde.load(tmp_path).path(1)
    assert contents(tmp_path) == before

    spde.simulate(problem, steps=2, samples=8, out=tmp_path, overwrite=True)
    assert spde.simulate(problem, steps=2, samples=16, out=tmp_path).summary()["samples"] == 16


def test_a_wrong_outflow_leaves_the_paths_right(monkeypatch, tmp_path):
    problem = spde.Problem(LINE, f="grad(u)[0]", **SCALAR)
    run = {"observe": {"lost": {"outflow": "all"}}, "out": tmp_path}
    stored_earlier(monkeypatch, problem, **run)
    with pytest.raises(spde.InputError, match="outflow of u"):
        spde.simulate(problem, steps=2, samples=16, **run)
    result = spde.load(tmp_path)
    assert result.path(0).values == pytest.approx(result.data["path"].values)


def test_a_file_that_is_read_otherwise_now_is_named(monkeypatch, tmp_path):
    stored_earlier(monkeypatch, spde.Problem(spde.Domain.interval(3), **SCALAR), out=tmp_path)
    with pytest.raises(spde.InputError, match="misread a file"):
        spde.simulate(spde.Problem(LINE, **SCALAR), steps=2, samples=8, out=tmp_path)

"""What every scheme must do, a user's own among them."""

import gc
import json
import runpy
import weakref
from pathlib import Path

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.sampling.sampler import Sampler
from spdefenics.schemes.registry import SCHEMES
from spdefenics.stepping.paths import Paths

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")


class Bdf2:
    """A user's scheme with a memory."""

    def bind(self, s, k):
        old, rhs = s.scratch(), s.scratch()
        now = k * s.drift(s.u) + s.noise(s.u)

        def step(history, factor):
            left = factor * s.mass() + k * s.operator()
            return [s.load(s.mass(history) + now, rhs), s.load(s.u, old), s.solver(left, rhs, s.u)]

        return [s.when(lambda: s.step == 1, step(s.u, 1), step(2 * s.u - old / 2, 1.5))]


def run(name, **options):
    bounds = {"lower": 0} if name == "bounded" else {}
    stated = {"f": "u*(1 - u)", "g": "u", "u0": "x", "boundary": {"right": {"dirichlet": "1 + t"}}}
    problem = spde.Problem(
        spde.Domain.interval(6), noise=spde.SpectralNoise(r=1), **stated | bounds
    )
    scheme = {"bounded": "euler", "own": Bdf2()}.get(name, name)
    observe = {"energy": "u^2"}
    return spde.simulate(problem, steps=12, samples=21, scheme=scheme, observe=observe, **options)


NAMES = [*SCHEMES, "bounded", "own"]


@pytest.mark.parametrize("name", NAMES)
def test_block_width_and_replay(name, tmp_path):
    narrow, wide = run(name, block_width=8, out=tmp_path), run(name, block_width=32)
    np.testing.assert_allclose(narrow.samples("energy"), wide.samples("energy"), rtol=1e-12)
    np.testing.assert_allclose(wide.path(0), wide.data["path"], atol=1e-12)
    loaded = spde.load(tmp_path).path(20, **{"scheme": Bdf2()} if name == "own" else {})
    np.testing.assert_allclose(loaded, wide.path(20), atol=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_a_block_resumes_in_mid_path(name, tmp_path, monkeypatch):
    advance, extend, start, started = Paths.advance, Sampler.extend, Paths.start, []
    with monkeypatch.context() as patch:
        patch.setattr(Paths, "advance", lambda self, stop, *rest: advance(self, 5, *rest))
        patch.setattr(
            Sampler, "extend", lambda wanted, label, _: extend(wanted, label, 0) and 1 / 0
        )
        with pytest.raises(ZeroDivisionError):
            run(name, block_width=8, out=tmp_path)
    assert list(tmp_path.glob("checkpoint/samples.block.0.*"))
    expected = run(name, block_width=8).samples("energy")
    monkeypatch.setattr(Paths, "start", lambda *call: started.append(call[1:]) or start(*call))
    np.testing.assert_array_equal(
        run(name, block_width=8, out=tmp_path).samples("energy"), expected
    )
    assert started[-2:] == [(8, 8), (16, 5)]


def test_rank_count(mpirun):
    code = f"""
import json, runpy
from mpi4py import MPI
tests = runpy.run_path({__file__!r})
found = [tests["run"](name, block_width=8).samples("energy").tolist() for name in tests["NAMES"]]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""
    done = mpirun(2, "-c", code)
    assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(
        json.loads(done.stdout), [run(name, block_width=8).samples("energy") for name in NAMES]
    )


def test_a_users_scheme_has_its_order_in_converge():
    problem = spde.Problem(spde.Domain.interval(8), u0="sin(pi*x)", T=0.5)
    study = spde.converge(problem, steps=4096, levels={"steps": [128, 256]}, scheme=Bdf2())
    assert study.summary()["time"]["weighted_error"]["rate"] == pytest.approx(2, abs=0.05)


def test_a_users_scheme_is_part_of_the_identity(tmp_path):
    (file := tmp_path / "other.py").write_text(Path(__file__).read_text().replace("1.5))", "1.4))"))
    other = runpy.run_path(str(file))
    result = run("own", out=tmp_path / "out")
    with pytest.raises(spde.InputError, match="different study"):
        other["run"]("own", out=tmp_path / "out")
    with pytest.raises(spde.InputError, match="not the one"):
        result.path(0, scheme=other["Bdf2"]())
    with pytest.raises(spde.InputError, match="scheme="):
        spde.load(tmp_path / "out").path(0)


class Faulty:
    def __init__(self, bind):
        self.bind = bind


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ("eular", "Did you mean 'euler'"),
        (Bdf2, "an object with a method bind"),
        (Faulty(lambda s, k: None), "must return a list"),
        (Faulty(lambda s, k: [s.load(s.mass(s.u), s.u)]), "other than out"),
        (Faulty(lambda s, k: [s.solver(s.mass(s.u), s.scratch(), s.u)]), "takes a matrix"),
        (Faulty(lambda s, k: [s.load(s.drift(2 * s.u), s.scratch())]), "first put it in one"),
    ],
)
def test_a_faulty_scheme_is_named(scheme, message):
    with pytest.raises(spde.InputError, match=message):
        spde.simulate(spde.Problem(spde.Domain.interval(2)), steps=1, scheme=scheme)


def test_a_name_may_be_spelt_loosely():
    assert run("Crank_Nicolson").summary()["settings"]["scheme"] == "crank-nicolson"


class Forward:
    def bind(self, s, k):
        rhs, explicit = s.scratch(), s.mass(s.u) - k * s.operator(s.u) + s.noise(s.u)
        return [s.load(explicit, rhs), s.solver(s.mass(), rhs, s.u)]


def test_a_newly_registered_scheme_is_not_taken_to_be_stable(monkeypatch):
    monkeypatch.setitem(SCHEMES, "forward", Forward())
    problem = spde.Problem(spde.Domain.interval(4), a=0.2, noise=spde.ScalarNoise())
    run = {"steps": 8, "samples": 8, "observe": {"q": "u^2"}, "budget": True}
    found = spde.simulate(problem, scheme="forward", plain=True, **run).summary()["observables"][
        "q"
    ]
    assert found["mean"] > 100
    assert found["interval"][0] is None or found["interval"][0] < 0.5


@pytest.mark.parametrize("name", NAMES)
def test_a_finished_run_frees_its_blocks_without_the_collector(name, monkeypatch):
    start, blocks = Paths.start, []

    def noting(paths, *arguments):
        blocks.append(weakref.ref(paths.levels[0].system.u.block))
        start(paths, *arguments)

    monkeypatch.setattr(Paths, "start", noting)
    gc.disable()
    try:
        run(name, budget=name == "crank-nicolson")
        assert blocks and all(each() is None for each in blocks)
    finally:
        gc.enable()

"""What every kind of noise promises, by each of its methods."""

import json
import signal
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.fem.space import Space
from spdefenics.model.noises.kinds import KINDS
from spdefenics.model.noises.pointwise import PointwiseNoise
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise import untruncated
from spdefenics.noise.coupling import coupling
from spdefenics.noise.processes.process import View
from spdefenics.noise.streams import Philox
from spdefenics.sampling import sampler
from spdefenics.stepping.paths import Paths

SEALED = {"default": {"flux": 0}}
X = (np.arange(1000) + 0.5) / 1000
PHI = 1 + np.cos(np.pi * X)
COLOURED = 1 + 0.5 / (1 + np.pi**2) ** 1.5

# Each noise, and the variance of its integral against 1 + cos(πx) over a unit of time.
CASES = {
    "white": ({"r": 0}, 1.5),
    "basis": ({"r": 1.5, "shift": 1, "modes": 6}, COLOURED),
    "solves": ({"r": 1.5, "shift": 1, "modes": "all"}, COLOURED),
    "list": ({"spectrum": [2, 3]}, 3.5),
    "matern": (
        {"kind": "matern", "length": 0.5, "smoothness": 0.5, "modes": "all"},
        PHI @ np.exp(-2 * abs(X[:, None] - X)) @ PHI / len(X) ** 2,
    ),
    "kernel": ({"kind": "kernel", "kernel": "cos(pi*(x1 - x2))"}, 0.25 + 4 / np.pi**2),
    "scalar": ({"kind": "scalar"}, 1),
    "poisson": ({"kind": "poisson", "rate": 7}, 7 * 1.5),
}
RUN = {"steps": 6, "samples": 20, "seed": 3}
every_case = pytest.mark.parametrize("case", CASES)


def simulate(case, **options):
    problem = spde.Problem(spde.Domain.interval(16), noise=CASES[case][0], boundary=SEALED)
    with mock.patch.object(untruncated, "MOST_DENSE", 0):
        result = spde.simulate(problem, observe={"middle": {"at": [0.5]}}, **RUN | options)
        middle = np.abs(Space(problem.domain, 1).coordinates[:, 0] - 0.5).argmin()
        return result.samples("middle"), np.asarray(result.path(13))[0, -1, middle]


def test_every_kind_is_a_case():
    assert {noise.get("kind", "spectral") for noise, _ in CASES.values()} == set(KINDS)


def test_a_new_covariance_is_one_class_and_its_name(field, monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class SheetNoise(PointwiseNoise):
        kind = "sheet"

        def covariance(self, points, others):
            return np.minimum(points, others.T)

    monkeypatch.setitem(KINDS, "sheet", SheetNoise)
    built = field(spde.Domain.interval(8), {"kind": "sheet"})
    np.testing.assert_allclose(built.nodal_variance, built.space.coordinates[:, 0], atol=1e-12)


@every_case
@pytest.mark.parametrize("lumped", [False, True])
def test_law_on_a_fine_level_and_on_a_coarse_one_with_long_steps(field, monkeypatch, case, lumped):
    monkeypatch.setattr(untruncated, "MOST_DENSE", 0)
    (noise, exact), domain = CASES[case], spde.Domain.interval(16)
    fine, coarse = (
        field(each, noise, lumped=lumped, boundary=SEALED) for each in (domain.refined(2), domain)
    )
    short, long = (TimeGrid.even(22.5, steps) for steps in (90, 30))
    views = [View(fine, short), View(coarse, long, coupling(fine, coarse))]
    process, draws = fine.process(Philox, (5,), views, 256), ([], [])
    for n in range(1, 91):
        process.advance(n)
        for stride, kept, block in zip((1, 3), draws, process.increments, strict=True):
            if n % stride == 0:
                kept.append(block.copy())

    integrals = []
    for built, stride, kept in zip((fine, coarse), (1, 3), draws, strict=True):
        values, space = np.array(kept), built.space
        integrals.append((1 + np.cos(np.pi * space.coordinates[:, 0])) @ space.mass @ values)
        node = np.abs(space.coordinates[:, 0] - 0.25).argmin()
        for x, variance in ((integrals[-1], exact), (values[:, node], built.nodal_variance[node])):
            squares = (x - x.mean()) ** 2 / (0.25 * stride)
            assert abs(squares.mean() - variance) < 4 * squares.std() / squares.size**0.5
    summed = integrals[0].reshape(-1, 3, 256).sum(axis=1)
    assert np.std(summed - integrals[1]) < 0.02 * np.std(summed)


@every_case
def test_block_width_and_replay(case):
    wide, replayed = simulate(case, block_width=32)
    narrow, _ = simulate(case, block_width=8)
    assert wide.std() > 0
    np.testing.assert_allclose(narrow, wide, rtol=0, atol=1e-13)
    assert replayed == pytest.approx(wide[13], abs=1e-13)


@every_case
def test_resume_in_the_middle_of_a_long_step(case, tmp_path, monkeypatch):
    problem = spde.Problem(spde.Domain.interval(8), noise=CASES[case][0], boundary=SEALED)
    study = {"levels": {"steps": [2], "refine": [0]}, "refine": 1, "block_width": 8, **RUN}
    whole, advance, steps = spde.converge(problem, **study), Paths.advance, []

    def stepping(paths, stop, record):
        while paths.step < stop:
            advance(paths, paths.step + 1, record)
            steps.append(paths.step)
            if len(steps) == 10:
                signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Paths, "advance", stepping)
    monkeypatch.setattr(sampler, "_POLL_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        spde.converge(problem, out=tmp_path, **study)
    resumed = spde.converge(problem, out=tmp_path, **study)
    assert len(steps) == 18
    for name, values in whole.data.data_vars.items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(resumed.data[name], values, rtol=1e-9, err_msg=name)


def test_rank_count(mpirun, tmp_path):
    done = mpirun(2, __file__, tmp_path / "found.json")
    assert done.returncode == 0, done.stderr
    found = json.loads((tmp_path / "found.json").read_text())
    for case in CASES:
        np.testing.assert_allclose(found[case], simulate(case)[0], rtol=0, atol=1e-13, err_msg=case)


if __name__ == "__main__":
    import sys
    from pathlib import Path

    from mpi4py import MPI

    samples = {case: simulate(case, block_width=8)[0].tolist() for case in CASES}
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps(samples))

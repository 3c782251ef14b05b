"""A new study is one class and one line of the table. The driver gives it all the rest."""

import ast
import signal
from pathlib import Path

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.results.heading import heading, stepping
from spdefenics.results.result import Result, text_file
from spdefenics.sampling.tally import Tally
from spdefenics.studies import methods
from spdefenics.studies.driver import Request, Round, Study, drive
from spdefenics.studies.keywords import takes_settings
from spdefenics.studies.methods.datasets import begin_dataset
from spdefenics.studies.table import STUDIES, Command
from tests.sampling.cases import problem, signal_after, watched

RUN = {"steps": 10, "block_width": 8, "seed": 5}
LEVEL = 0.14


@takes_settings()
def peaks(problem, *, level, wanted, out=None, overwrite=False, progress=True, **stated):
    """Take batches of 8 samples, until `wanted` of them have risen above `level`."""
    options = {"level": level, "wanted": wanted}
    return drive(PeaksStudy, Request(problem, stated, None, options, out, overwrite, progress))


class Highest:
    """A job: each sample's highest nodal value so far."""

    def __init__(self, paths):
        self.paths, self.state = paths, {"peak": np.zeros(paths.width)}

    def record(self, n):
        now = self.paths.levels[0].u["u"].max(axis=0)
        self.state["peak"][:] = np.maximum(now, self.state["peak"]) if n else now

    def finish(self):
        return Tally.of_block(self.paths.first, self.paths.count, {}, values=self.state)


class Peaks(Result):
    FILE_NAMES = ("peaks.csv",)

    def _gist(self):
        return f"{self._record['risen']} risen"

    def _findings(self):
        return {}

    def _sections(self):
        return [heading("Peaks", self._record, stepping(self._record)), self._gist()]

    def _files(self):
        return {"peaks.csv": text_file(self._gist)}

    def _drawings(self, selection):
        return {}


class PeaksStudy(Study):
    name, function, result_class = "peaks", staticmethod(peaks), Peaks

    def __init__(self, request, stored=None):
        super().__init__(request, stored)
        self.options = {"level": request.options["level"]}

    def job(self, paths):
        return Highest(paths)

    def rounds(self, run):
        sampler, samples, risen = run.sampler("samples", self.job, *self.levels()), 0, 0
        while risen < self.request.options["wanted"]:
            self.record["samples_requested"] = samples = samples + 8
            yield Round({sampler: samples})
            risen = np.sum(run.tallies["samples"].per_sample("peak") > self.options["level"])

    @staticmethod
    def dataset(header, tallies):
        peak = tallies["samples"].per_sample("peak")
        risen = int(np.sum(peak > header.record["options"]["level"]))
        return begin_dataset(header, len(peak), risen=risen).assign(peak=("sample", peak))


@pytest.fixture(autouse=True)
def in_the_table(monkeypatch):
    command = Command(f"{__name__}:PeaksStudy", "Wait for peaks.", ("level", "wanted"))
    monkeypatch.setitem(STUDIES, "peaks", command)


@pytest.fixture(scope="module")
def expected():
    """The peaks of `sample`'s paths, up to the end of the batch that holds the 12th high one."""
    paths = spde.sample(problem(), samples=96, times=np.linspace(0, 1, 11), **RUN)["u"].values
    highest = paths.max(axis=(1, 2))
    count = 8 * (np.flatnonzero(highest > LEVEL)[11] // 8 + 1)
    assert count > 16
    return highest[:count]


def test_a_new_study_stops_by_its_rule_and_has_a_table_and_files(expected, tmp_path):
    result = peaks(problem(), level=LEVEL, wanted=12, out=tmp_path, **RUN)
    np.testing.assert_allclose(result.data["peak"], expected, rtol=1e-12)
    risen = f"{np.sum(expected > LEVEL)} risen"
    assert risen in result.table() and "seed 5" in result.table() and not result.partial
    assert (tmp_path / "peaks.csv").read_text().strip() == risen
    loaded = spde.load(tmp_path)
    assert isinstance(loaded, Peaks) and loaded.summary() == result.summary()


def test_a_new_study_loads_unfinished_and_resumes_in_mid_path(expected, tmp_path):
    stated = {"level": LEVEL, "wanted": 12, "out": tmp_path, **RUN}
    with watched(signal_after(14, signal.SIGTERM)), pytest.raises(spde.Interrupted, match="saved"):
        peaks(problem(), **stated)
    so_far = spde.load(tmp_path)
    assert so_far.partial and "PARTIAL" in so_far.table()
    np.testing.assert_allclose(so_far.data["peak"], expected[:8], rtol=1e-12)
    with watched() as work:
        result = peaks(problem(), **stated)
    np.testing.assert_allclose(result.data["peak"], expected, rtol=1e-12)
    assert sum(work) < 10 * (len(expected) - 8)
    with pytest.raises(spde.InputError, match=r"peaks\.level differs"):
        peaks(problem(), **stated | {"level": 0.1})


def test_a_new_study_is_refused_what_it_does_not_declare():
    with pytest.raises(spde.InputError, match="peaks needs every sample"):
        peaks(problem(), level=LEVEL, wanted=1, failures="censor", **RUN)
    with pytest.raises(TypeError, match="It is for peaks alone"):
        spde.simulate(problem(), wanted=1, **RUN)


def test_the_methods_know_no_driver_and_no_study():
    for file in Path(methods.__file__).parent.glob("*.py"):
        imports = (
            n for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.ImportFrom)
        )
        of_studies = [n.module for n in imports if n.module.startswith("spdefenics.studies")]
        assert all(name.startswith(methods.__name__) for name in of_studies), file

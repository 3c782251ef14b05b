"""Files that release 1.0 wrote. Every later release must open them: never write them again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.planning.advice import pilot
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.trial import Findings

FILES = Path(__file__).with_name("version_1")
OBSERVE = {
    "energy": "u**2",
    "centre": {"at": [0.5]},
    "peak": {"max": "u", "running": True},
    "hit": {"first_passage": "centre", "above": 0.15},
    "warm": {"probability": "u", "above": 0.05},
}
ARGUMENTS = {
    "simulate": {"steps": 12, "samples": 20, "times": [0.5], "observe": OBSERVE},
    "converge": {
        "steps": 12,
        "samples": 20,
        "refine": 1,
        "levels": {"refine": [0], "steps": [2, 4]},
    },
    "estimate": {
        "steps": 4,
        "samples": 32,
        "observe": OBSERVE,
        "quantity": "energy",
        "tolerance": 2e-3,
    },
}


def run(study, **options):
    problem = spde.Problem(spde.Domain.interval(6), g="1 + u", noise=spde.SpectralNoise(r=1))
    return getattr(spde, study)(problem, seed=1, **ARGUMENTS[study], **options)


def assert_pinned(result, study):
    pinned = json.loads((FILES / "pinned.json").read_text())[study]
    for name, values in pinned.items():
        np.testing.assert_allclose(result.data[name], values, rtol=1e-9, atol=1e-15, err_msg=name)


@pytest.mark.parametrize("study", ARGUMENTS)
def test_a_result_opens(study):
    result = spde.load(FILES / "finished" / study)
    assert_pinned(result, study)
    assert not result.partial and result.summary()["study"] == study
    assert "seed 1" in result.table() and result.plot().axes


def test_a_stored_simulation_replays_its_paths():
    result = spde.load(FILES / "finished" / "simulate")
    np.testing.assert_allclose(result.path(0), result.data["path"], rtol=0, atol=1e-12)
    assert result.mean().x.array.max() == result.data["mean"][0, -1].max()


@pytest.mark.filterwarnings("error:.*damaged")
@pytest.mark.parametrize(
    ("study", "finished", "begun"), [("simulate", 8, 8), ("converge", 8, 8), ("estimate", 40, 8)]
)
def test_a_checkpoint_resumes_to_the_finished_result(study, finished, begun, monkeypatch, tmp_path):
    out = shutil.copytree(FILES / "unfinished" / study, tmp_path / study)
    partial = spde.load(out)
    assert partial.partial and partial.summary()["samples"] == finished

    started, start = [], Paths.start
    monkeypatch.setattr(Paths, "start", lambda *call: started.append(call[2]) or start(*call))
    monkeypatch.setattr(pilot, "trial", lambda *_, **__: Findings(1))  # its paths are no samples
    monkeypatch.setattr("spdefenics.studies.converge.study.path_costs", lambda paths: None)
    result = run(study, out=out)
    assert_pinned(result, study)
    assert sum(started) == result.summary()["samples"] - finished - begun

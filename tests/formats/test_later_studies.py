"""Files of `sample`, `sweep` and `rare` as first released. Never write them again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.planning.advice import pilot
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.trial import Findings

FILES = Path(__file__).with_name("later_studies")
OBSERVE = {"mass": "u", "hit": {"first_passage": "mass", "above": 0.15}}
ARGUMENTS = {
    "sample": {"samples": 20, "times": [0.5], "keep": ["u", "W"], "block_width": 8},
    "sweep": {"samples": 20, "parameters": {"s": [1, 2]}, "observe": OBSERVE, "block_width": 8},
    "rare": {"observe": OBSERVE, "particles": 16, "tolerance": 0.3},
}


def run(study, **options):
    noise = spde.SpectralNoise(r=1)
    problem = spde.Problem(spde.Domain.interval(6), g="s", noise=noise, parameters={"s": 1})
    return getattr(spde, study)(problem, steps=12, seed=1, **ARGUMENTS[study], **options)


def assert_pinned(result, study):
    for name, values in json.loads((FILES / "pinned.json").read_text())[study].items():
        np.testing.assert_allclose(result.data[name], values, rtol=1e-9, atol=1e-14, err_msg=name)


@pytest.mark.parametrize("study", ARGUMENTS)
def test_a_result_opens(study):
    result = spde.load(FILES / "finished" / study)
    assert_pinned(result, study)
    assert not result.partial and result.summary()["study"] == study
    assert "seed 1" in result.table() and result.plot().axes


@pytest.mark.filterwarnings("error:.*damaged")
@pytest.mark.parametrize(("study", "blocks"), [("sample", 1), ("sweep", 4), ("rare", 30 + 2)])
def test_a_checkpoint_resumes_to_the_finished_result(study, blocks, monkeypatch, tmp_path):
    """One block is finished and another begun. The path to a rare event takes two more."""
    out = shutil.copytree(FILES / "unfinished" / study, tmp_path / study)
    assert spde.load(out).partial
    started, start = [], Paths.start
    monkeypatch.setattr(Paths, "start", lambda *call: started.append(call) or start(*call))
    monkeypatch.setattr(pilot, "trial", lambda *_, **__: Findings(1))  # its paths are no samples
    assert_pinned(run(study, out=out), study)
    assert len(started) == blocks

"""`load` of a study that has not finished."""

import json

import numpy as np
import pytest

import spdefenics as spde

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("study", "steps", "samples"),
    [
        ("simulate", 5, 0),
        ("simulate", 85, 16),
        ("converge", 5, 0),
        ("converge", 155, 8),
        ("estimate", 9, 16),
        ("estimate", 40, 48),
    ],
)
def test_a_partial_run_is_loaded_shown_and_saved(study, steps, samples, cases, stop, tmp_path):
    stop(study, steps, out=tmp_path / "out", block_width=8)
    result = spde.load(tmp_path / "out")
    assert result.partial and "PARTIAL" in result.table() and "partial" in repr(result)
    assert json.loads(json.dumps(result.summary(), allow_nan=False))["samples"] == samples
    assert all(path.stat().st_size for path in result.save_pictures(tmp_path / "out"))
    result.save(tmp_path / "copy")
    cases.assert_same(spde.load(tmp_path / "copy"), result)
    if samples and study != "estimate":
        for name, variable in cases.run(study, samples=samples).data.items():
            if variable.dtype.kind == "f":
                np.testing.assert_allclose(result.data[name], variable, rtol=1e-9, atol=1e-15)


def test_an_estimate_with_no_sample_says_so(stop, tmp_path):
    stop("estimate", 1, out=tmp_path)
    with pytest.raises(spde.InputError, match="no finished sample yet"):
        spde.load(tmp_path)


def test_a_level_above_an_empty_one_is_not_reported_but_is_kept(cases, tmp_path):
    """Ranks take the finest level first, so a kill can leave it ahead of the one below."""
    whole = cases.run("estimate", out=tmp_path, max_levels=3)
    counts = whole.data["level_samples"].values
    for path in [tmp_path / "result.nc", *(tmp_path / "checkpoint").glob("level1.*")]:
        path.unlink()
    assert spde.load(tmp_path).summary()["samples"] == counts[0]
    with cases.watched() as work:
        cases.assert_same(cases.run("estimate", out=tmp_path, max_levels=3), whole)
    assert sum(work) == counts[1] * whole.data["level_steps"].values[1]


def test_a_snapshot_saved_during_the_run_gives_way_to_the_result(
    cases, uninterrupted, monkeypatch, tmp_path
):
    monkeypatch.setenv("SPDEFENICS_CHECKPOINT_SECONDS", "1e-9")
    monkeypatch.setattr(cases.sampler, "_SAVING_SHARE", np.inf)
    seen = []

    def look(paths, work):
        if len(work) in (42, 82):
            snapshot = spde.load(tmp_path)
            snapshot.save(tmp_path)
            seen.append(len(snapshot.samples("energy")))

    with cases.watched(look):
        cases.run("simulate", out=tmp_path, block_width=16)
    assert seen == [16, 32]
    cases.assert_same(spde.load(tmp_path), uninterrupted("simulate")[0])


def test_an_unfinished_extension_shows_its_samples(cases, stop, tmp_path):
    cases.run("simulate", out=tmp_path, samples=8)
    stop("simulate", 5, out=tmp_path, block_width=8)
    assert not spde.load(tmp_path).partial  # nothing is newer than the result
    stop("simulate", 40, out=tmp_path, block_width=8)
    result = spde.load(tmp_path)
    assert result.partial and len(result.samples("energy")) == 16
    assert result.path(12).shape == (1, 2, 7)

"""A cheaper run never costs a result, and a file system without locks costs no run."""

import shutil

import pytest

import spdefenics as spde


@pytest.mark.parametrize(
    ("study", "first", "cheaper"),
    [
        ("simulate", {"samples": 64}, {"samples": 40, "target_stderr": {"energy": 1}}),
        ("simulate", {"budget": True}, {}),
        ("estimate", {}, {"tolerance": 0.1}),
        (
            "estimate",
            {"tolerance": 0.1},
            {"tolerance": 0.1, "max_levels": 2, "samples": 400, "quantity": "centre"},
        ),
    ],
)
def test_a_better_result_outlives_its_checkpoint(study, first, cheaper, cases, tmp_path):
    better = cases.run(study, out=tmp_path, **first)
    shutil.rmtree(tmp_path / "checkpoint")
    with pytest.warns(spde.StudyWarning, match="holds a better result"):
        worse = cases.run(study, out=tmp_path, **cheaper)
    assert "holds a better result" in worse.warnings[-1]
    with pytest.raises(spde.InputError, match="holds a better result"):
        worse.save(tmp_path)
    cases.assert_same(spde.load(tmp_path), better)
    cases.assert_same(cases.run(study, out=tmp_path, overwrite=True, **cheaper), worse)
    cases.assert_same(spde.load(tmp_path), worse)


@pytest.mark.parametrize("code", [38, pytest.param(524, marks=pytest.mark.slow)])  # Lustre, DVS
def test_ranks_share_a_cold_cache_and_a_folder_without_locks(code, succeed, tmp_path):
    text = f"""
    import fcntl
    def flock(*_): raise OSError({code}, "No locks here")
    fcntl.flock = flock
    decay = spde.Problem(spde.Domain.interval(2), a=0.1, u0="1 - abs(2*x - 1)")
    observe = {{"centre": {{"at": [0.5]}}}}
    result = spde.simulate(decay, steps=5, scheme="euler", observe=observe, out="out")
    assert abs(result.samples("centre")[0] - (1 + 0.2 * 0.4 * 3) ** -5) < 1e-12
    result.save("copy")
    """
    succeed(2, text, env={"SPDEFENICS_CACHE": str(tmp_path / "cache")})

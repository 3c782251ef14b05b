import json
import math

import pandas as pd
import pytest


def test_summary_has_the_promised_keys(estimate):
    summary = json.loads(json.dumps(estimate().summary(), allow_nan=False))
    assert (summary["value"], summary["stderr"], summary["bias"]) == (1.328125, 0.014, 0.005)
    assert [level["samples"] for level in summary["levels"]] == [6400, 1600, 400, 100]
    assert summary["levels"][1]["stderr"] == pytest.approx(0.25 / 40)


def test_table_says_whether_the_tolerance_is_met(estimate):
    assert "0.02, met: RMS error 0.015" in str(estimate())
    short = estimate(levels=1, converged=False, stopped_by="max_levels", bias=math.nan, rates=None)
    assert not short.converged
    assert math.isnan(short.bias)
    assert "NOT met (stopped by max_levels)" in str(short)
    assert "bias unknown" in str(short)


def test_mean_is_a_function_on_the_mesh(estimate):
    mean = estimate().mean()
    x = mean.function_space.tabulate_dof_coordinates()
    assert mean.x.array == pytest.approx(1 + x @ [1, 2, 3])


def test_files_hold_the_levels_and_keep_names_as_text(estimate, tmp_path):
    estimate(name="=u_1").save(tmp_path)
    assert pd.read_csv(tmp_path / "levels.csv")["mean"].sum() == 1.328125
    assert pd.read_csv(tmp_path / "observables.csv")["observable"].tolist() == ["'=u_1"]
    assert r"=u\_1 & $1.328 \pm 0.015$" in (tmp_path / "levels.tex").read_text()

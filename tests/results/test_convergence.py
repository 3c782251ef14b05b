import json

import pandas as pd
import pytest

from spdefenics.results.result import Selection


def test_summary_has_the_promised_keys(convergence):
    summary = json.loads(json.dumps(convergence(["space"]).summary(), allow_nan=False))
    assert summary["time"] is None
    assert summary["space"]["theorem_rate"] == 1.5
    assert summary["space"]["error"]["value"] == [3 / 16, 3 / 64, 3 / 256]
    weighted = summary["space"]["weighted_error"]
    assert weighted["stderr"] == pytest.approx([0.012 / 16, 0.012 / 64, 0.012 / 256])
    assert (weighted["rate"], weighted["successive_rate"]) == (2, [None, 2, 2])


def test_table_sets_rates_beside_the_theorems(convergence):
    lines = [" ".join(line.split()) for line in str(convergence(["time"])).splitlines()]
    assert "16 0.125 0.0469 ± 0.0019 2.000 ± 0.060 0.00469 ± 0.00019 2.000 ± 0.060" in lines
    assert "95% interval 1.90 to 2.10 1.90 to 2.10" in lines
    assert "theorem 0.5 0.5" in lines


def test_one_level_without_noise_has_no_rate(convergence):
    result = convergence(levels=1, noise=None)
    assert result.summary()["space"]["error"]["rate"] is None
    assert "nan" not in result.table()


def test_files_hold_every_number(convergence, tmp_path):
    convergence().save(tmp_path)
    levels = pd.read_csv(tmp_path / "convergence.csv").query("measure == 'error'")
    assert len(levels) == 6
    assert levels["value"].tolist() == pytest.approx((3 * levels["size"] ** 2).tolist())
    history = pd.read_csv(tmp_path / "history.csv").query("axis == 'time' and level == 8")
    assert history["time"].tolist() == [0, 0.5, 1, 1.5, 2]
    latex = (tmp_path / "convergence.tex").read_text()
    assert latex.isascii()
    assert latex.count(r"$0.1875 \pm 0.0075$") == 2


def test_a_sharp_rate_has_three_decimals_and_an_interval_that_holds_it(convergence, tmp_path):
    sharp = {"rate": 2.04468, "rate_stderr": 0.00017, "rate_low": 2.04432, "rate_high": 2.04504}
    result = convergence(["space"])
    for key, value in sharp.items():
        result.data[f"space_{key}"][:] = value
    result.save(tmp_path)
    latex = (tmp_path / "convergence.tex").read_text()
    assert r"$2.045 \pm 0.001$" in latex and "2.044 to 2.046" in latex


def test_the_history_has_no_labels_that_overprint(convergence):
    figure = convergence()._drawings(Selection())["history.png"]()
    figure.canvas.draw()
    for axes in figure.axes:
        low, high = axes.get_xlim()
        ticks = [
            t for t in axes.get_xticklabels(which="both") if low <= t.get_position()[0] <= high
        ]
        boxes = [tick.get_window_extent() for tick in ticks if tick.get_text()]
        assert len(boxes) >= 2 and all(box.count_overlaps(boxes) == 1 for box in boxes)

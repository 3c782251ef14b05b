"""The scripts in demos/verification. The reference numbers come from a separate program."""

import csv
import json
import shutil
from pathlib import Path

import pytest

import spdefenics as spde

SCRIPTS = Path(__file__).parents[2] / "demos" / "verification"


def comparisons(folder):
    with (folder / "comparison.csv").open() as file:
        return list(csv.DictReader(file))


def test_every_value_and_rate_of_the_nine_experiments_agrees(mpirun, tmp_path):
    done = mpirun(2, SCRIPTS / "paper.py", "--size", "quick", "--out", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    rows = comparisons(tmp_path)
    assert len(rows) == 9 * 4 * (3 + 1)
    assert max(float(row["gap"]) for row in rows) <= 1
    assert done.stdout.count("144 of 144 numbers agree") == 1
    assert len(list(tmp_path.glob("*.png"))) == 3

    # Against a reference with one value 5% off, the same saved studies fail.
    reference = json.loads((SCRIPTS / "paper_reference.json").read_text())
    reference["quick"]["anderson_step"]["r=1.4905"]["space"]["error"]["value"][1] *= 1.05
    (tmp_path / "paper_reference.json").write_text(json.dumps(reference))
    script = shutil.copy(SCRIPTS / "paper.py", tmp_path)
    again = mpirun(0, script, "--size", "quick", "--out", tmp_path)
    assert again.returncode == 1
    assert again.stdout.count("Disagrees") == 1
    assert [row["found"] for row in comparisons(tmp_path)] == [row["found"] for row in rows]


@pytest.mark.slow
def test_the_full_size_agrees(mpirun, tmp_path):
    done = mpirun(2, SCRIPTS / "paper.py", "--out", tmp_path, timeout=7200)
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(comparisons(tmp_path)) == 9 * 4 * (5 + 1)


@pytest.mark.slow
def test_the_studies_in_higher_dimensions_run_and_meet_the_exact_errors(mpirun, tmp_path):
    done = mpirun(2, SCRIPTS / "higher_dimensions.py", "--size", "quick", "--out", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(list(tmp_path.glob("*.png"))) == 5
    assert spde.load(tmp_path / "ball_r1.5").summary()["dim"] == 3

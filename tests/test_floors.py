"""The oldest versions that pyproject.toml allows do work. This needs a package index."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
STATED = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
# Between them, these use every dependency.
TESTS = [
    "tests/formats",
    "tests/results",
    "tests/runtime/test_files.py",
    "tests/domain/test_shapes.py",
    "tests/domain/test_vtk.py",
    "tests/model/test_data_grids.py",
    "tests/model/test_data_times.py",
    "tests/noise/test_fields.py",
    "tests/cli/test_document.py",
    "tests/cli/test_commands.py::test_simulate_prints_saves_and_plots",
    "tests/cli/test_commands.py::test_version_and_help_appear_once",
    "tests/sampling/test_folder.py::test_two_runs_cannot_share_a_folder",
]


def floors():
    for each in map(Requirement, STATED):
        (floor,) = (bound.version for bound in each.specifier if bound.operator == ">=")
        if each.marker is None or each.marker.evaluate():
            yield f"{each.name}=={floor}"


@pytest.mark.slow
def test_the_package_works_at_its_floors(tmp_path):
    def run(*command):
        done = subprocess.run(command, cwd=ROOT, text=True, capture_output=True, timeout=3000)
        assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-4000:]

    run(sys.executable, "-m", "venv", "--system-site-packages", "--without-pip", tmp_path / "env")
    python = tmp_path / "env" / "bin" / "python"
    run(python, "-m", "pip", "install", "--quiet", "--only-binary", ":all:", *floors())
    # The environment's own plugins would be looked for in the older packages.
    options = ["-q", "-n", "0", "--tb=short", "--disable-plugin-autoload", "-p", "xdist"]
    run(python, "-m", "pytest", *options, "--basetemp", tmp_path / "scratch", *TESTS)

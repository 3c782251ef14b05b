import functools
import gc
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def pytest_collection_finish():
    gc.freeze()  # or else every full collection would visit all the libraries again


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    """Draw with few pixels. Only the tests under results/ look at them, and those opt out."""
    from spdefenics.results.pictures import canvas, views

    monkeypatch.setattr(views, "_PIXELS", 200)
    monkeypatch.setattr(canvas, "export", functools.partial(canvas.export, dpi=50))


@pytest.fixture(autouse=True)
def budget_on_request(request, monkeypatch):
    """Most tests run a few samples, beside which measuring the error would take most time."""
    import spdefenics as spde

    if not request.node.get_closest_marker("whole_error"):
        for study in (spde.simulate, spde.sweep, spde.rare):
            monkeypatch.setitem(study.__wrapped__.__kwdefaults__, "budget", False)


@pytest.fixture
def launch(tmp_path):
    """Start `python ARGS` on some ranks (0: without mpirun), and end it after the test."""
    started = []

    def start(ranks, *args, cwd=tmp_path, env=None, **options):
        launcher = ["mpirun", "-n", str(ranks)] if ranks else []
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = subprocess.Popen(
            [*launcher, sys.executable, *map(str, args)],
            cwd=cwd,
            env={**os.environ, "PYTHONPATH": path, **(env or {})},
            text=True,
            start_new_session=True,
            **pipes | options,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        if process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.fixture
def mpirun(launch):
    """Run `python ARGS` on some ranks to its end. The limit only ends a hang."""

    def run(ranks, *args, timeout=600, **options):
        process = launch(ranks, *args, **options)
        stdout, stderr = process.communicate(timeout=timeout)
        return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)

    return run


@pytest.fixture(scope="session")
def exact_values():
    """Eigenvalues and second moments, computed without FEniCSx and without sampling."""
    return json.loads((ROOT / "tests" / "exact_values.json").read_text())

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


@pytest.fixture(autouse=True, scope="session")
def budget_defaults():
    """Turn the budget off where it is left out, and return the studies' defaults as they were.

    Most tests run a few samples, beside which measuring the error would take most of the time.
    """
    import spdefenics as spde

    defaults = [x.__wrapped__.__kwdefaults__ for x in (spde.simulate, spde.sweep, spde.rare)]
    original = [(keywords, keywords["budget"]) for keywords in defaults]
    for keywords in defaults:
        keywords["budget"] = False
    return original


@pytest.fixture(autouse=True)
def whole_error(request, budget_defaults, monkeypatch):
    for keywords, budget in (
        budget_defaults if request.node.get_closest_marker("whole_error") else ()
    ):
        monkeypatch.setitem(keywords, "budget", budget)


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

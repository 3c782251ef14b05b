import functools
import importlib.util
import signal
import textwrap
import time
from pathlib import Path

import pytest

HERE = Path(__file__).parent
PREAMBLE = """\
import os, signal, sys, time
from pathlib import Path
import spdefenics as spde
from cases import *
"""


@pytest.fixture(scope="session")
def cases():
    spec = importlib.util.spec_from_file_location("cases", HERE / "cases.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def uninterrupted(finish):
    """A study's serial result with no folder, and the work that it took."""
    return functools.cache(finish)


@pytest.fixture
def script(tmp_path):
    """Write a script that knows all the names in cases.py, and return its path."""

    def write(text):
        (tmp_path / "cases.py").write_text((HERE / "cases.py").read_text())
        path = tmp_path / f"script{len(list(tmp_path.glob('script*')))}.py"
        path.write_text(PREAMBLE + textwrap.dedent(text))
        return path

    return write


@pytest.fixture
def succeed(mpirun, script):
    """Run such a script, which makes its own assertions, and return the ended process."""

    def run(ranks, text, **options):
        done = mpirun(ranks, script(text), **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def problem_file(tmp_path):
    """The problem of cases.py, for the commands."""
    path = tmp_path / "case.toml"
    path.write_text(
        'domain = {shape = "interval", cells = 6}\nequation = {g = "1 + u"}\n'
        'noise = {r = 1}\nrun = {steps = 40, samples = 43}\nobserve = {energy = "u**2"}\n'
    )
    return path


@pytest.fixture
def wait_for():
    """Wait until a job has made a file."""

    def wait(path, job):
        while not path.exists():
            assert job.poll() is None, job.communicate()
            time.sleep(0.02)

    return wait


@pytest.fixture
def stop(cases):
    """Interrupt a study after some steps, and return the work that it did."""

    def interrupt(study, steps, number=signal.SIGTERM, **changes):
        watching = cases.watched(cases.signal_after(steps, number))
        with watching as work, pytest.raises(KeyboardInterrupt, match="work is saved") as raised:
            cases.run(study, **changes)
        assert raised.value.exit_code == 128 + number
        return sum(work)

    return interrupt


@pytest.fixture(scope="session")
def finish(cases):
    """Run a study to its end, and return the result and the work that it did."""

    def complete(study, **changes):
        with cases.watched() as work:
            return cases.run(study, **changes), sum(work)

    return complete

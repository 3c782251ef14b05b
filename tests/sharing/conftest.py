import shutil
import textwrap
from pathlib import Path

import pytest

CASES = Path(__file__).with_name("shared_cases.py")
PREAMBLE = """\
import os, signal, warnings
from pathlib import Path
from unittest import mock
import pytest
from shared_cases import *
"""


@pytest.fixture
def succeed(mpirun, tmp_path):
    """Run a script that knows all the names in shared_cases.py, and makes its own assertions."""

    def run(ranks, text):
        shutil.copy(CASES, tmp_path)
        (tmp_path / "script.py").write_text(PREAMBLE + textwrap.dedent(text))
        done = mpirun(ranks, "script.py")
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    return run

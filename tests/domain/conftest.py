import contextlib
import pickle
import signal
import subprocess
import sys
import types
import warnings
from pathlib import Path

import dolfinx
import numpy as np
import pytest

from spdefenics.domain.domain import Domain
from spdefenics.domain.io import isolation
from spdefenics.runtime.errors import StudyWarning


@pytest.fixture(scope="session")
def fork_server():
    command = [sys.executable, "-P", Path(__file__).with_name("fork_server.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        yield server


@pytest.fixture
def quick_readers(fork_server, monkeypatch):
    """Run the readers' processes as forks, since importing takes ten times as long as reading."""

    def run(command, given, timeout):
        pickle.dump((command[2:], given, timeout), fork_server.stdin)
        fork_server.stdin.flush()
        status, stderr = pickle.load(fork_server.stdout)
        if status == -signal.SIGALRM:
            raise subprocess.TimeoutExpired(command, timeout)
        return subprocess.CompletedProcess(command, status, b"", stderr)

    monkeypatch.setattr(isolation, "children", types.SimpleNamespace(run=run))


@pytest.fixture(scope="session")
def made():
    """The folder of mesh files as people save them."""
    return Path(__file__).parent / "meshes"


@pytest.fixture(scope="session")
def load_quietly():
    """Return a function that gives a file's domain and the warnings that it drew."""

    def load(path):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", StudyWarning)
            return Domain(path), [str(warning.message) for warning in caught]

    return load


@pytest.fixture
def load_text(tmp_path, load_quietly):
    """Return a function that writes a file, and gives its domain and its warnings."""

    def load(name, text):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return load_quietly(tmp_path / name)

    return load


@pytest.fixture(scope="session")
def midpoints():
    """Return a function that gives the centres of cells or facets, as DOLFINx computes them."""

    def compute(domain, entities, codim=0):
        dim = domain.dim - codim
        domain.mesh.topology.create_connectivity(dim, domain.dim)
        entities = np.asarray(entities, dtype=np.int32)
        return dolfinx.mesh.compute_midpoints(domain.mesh, dim, entities)[:, : domain.dim]

    return compute


@pytest.fixture(scope="session")
def own_gmsh():
    """Return a context manager for a quiet gmsh in this process."""
    import gmsh

    @contextlib.contextmanager
    def opened():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            yield gmsh
        finally:
            gmsh.finalize()

    return opened

import contextlib
import warnings
from pathlib import Path

import dolfinx
import numpy as np
import pytest

from spdefenics.domain.domain import Domain
from spdefenics.runtime.errors import StudyWarning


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

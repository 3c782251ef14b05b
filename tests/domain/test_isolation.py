"""Libraries run in a process of their own."""

import os
import subprocess
import time

import pytest

from spdefenics import InputError
from spdefenics.domain.io.isolation import isolated, read_isolated


def test_the_readers_start_neither_dolfinx_nor_mpi():
    modules = ["domain.io.gmsh_calls", "domain.io.vtk_calls", "domain.io.netcdf"]
    modules += ["domain.io.xdmf_items", "model.inputs.library_calls"]
    program = f"""
import sys, {", ".join(f"spdefenics.{module}" for module in modules)}
loaded = sys.modules.keys() & {{"dolfinx", "mpi4py", "ufl", "gmsh", "vtkmodules"}}
assert not loaded, loaded
"""
    isolated(exec, program, {})


def test_a_crash_is_a_damaged_file_and_a_hang_is_ended(tmp_path):
    (path := tmp_path / "a.msh").touch()
    with pytest.raises(InputError, match=r"damaged: a\.msh cannot be read \(status 3\)"):
        read_isolated(path, os._exit, 3)
    with pytest.raises(subprocess.TimeoutExpired):
        isolated(time.sleep, 60, timeout=0.1)

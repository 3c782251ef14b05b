"""Run each script that arrives on standard input in a fork, with the libraries imported."""

import importlib
import io
import os
import pickle
import runpy
import signal
import sys
import tempfile
import traceback
import types
from pathlib import Path

LIBRARIES = ["gmsh", "h5py", "netCDF4"]
LIBRARIES += ["vtkmodules.util.numpy_support", "vtkmodules.vtkFiltersCore"]
LIBRARIES += [f"vtkmodules.vtkIO{name}" for name in ("Geometry", "Legacy", "PLY", "XML")]
LIBRARIES += [f"spdefenics.domain.io.{name}" for name in ("gmsh_calls", "vtk_calls", "xdmf_items")]


def run(arguments, given, timeout):
    sys.argv, sys.stdin = arguments, io.TextIOWrapper(io.BytesIO(given))
    signal.alarm(int(timeout or 0))
    try:
        runpy.run_path(arguments[0], run_name="__main__")
    except SystemExit as stop:
        print(stop.code, file=sys.stderr)
        return int(bool(stop.code))
    except Exception:
        traceback.print_exc()
        return 1
    return 0


package = sys.modules["spdefenics"] = types.ModuleType("spdefenics")  # as the script does
package.__path__ = [str(Path(__file__).parents[2] / "spdefenics")]
for library in LIBRARIES:
    importlib.import_module(library)
while sys.stdin.buffer.peek():
    request = pickle.load(sys.stdin.buffer)
    with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
        if not (child := os.fork()):
            os.dup2(stdout.fileno(), 1), os.dup2(stderr.fileno(), 2)
            status = run(*request)
            sys.stdout.flush(), sys.stderr.flush()
            os._exit(status)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        stderr.seek(0)
        pickle.dump((status, stderr.read()), sys.stdout.buffer)
        sys.stdout.flush()

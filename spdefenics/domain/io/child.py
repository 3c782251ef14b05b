"""The script that `isolation` starts. It makes the call that is pickled on its standard input."""

import os
import pickle
import sys
import tempfile
import types
from pathlib import Path

if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each thread would count against a memory limit
    tempfile.tempdir = sys.argv[1]  # the parent removes this folder, even after a crash
    # An empty package finds the modules, but skips the `__init__` that sets up MPI and signals.
    package = sys.modules["spdefenics"] = types.ModuleType("spdefenics")
    package.__path__ = [str(Path(__file__).parents[2])]
    from spdefenics.runtime.errors import InputError

    try:
        outcome = pickle.load(sys.stdin.buffer)()
    except InputError as error:
        outcome = error
    except Exception as error:
        sys.exit(" ".join(str(error).split())[:200] or type(error).__name__)
    with Path(sys.argv[1], "outcome").open("wb") as file:
        pickle.dump(outcome, file)

"""Compile C and UFL into a cache that survives kills, crowds of ranks and mixed CPUs."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path

import ffcx
import ufl
from dolfinx import fem
from mpi4py import MPI

from spdefenics.runtime import signals
from spdefenics.runtime.errors import ComputationError
from spdefenics.runtime.files import DRAFT_PREFIX, atomic, cache_folder, locked

# Fast math assumes that there is no NaN to catch. CC may ask for it, and Intel's compiler does by
# default; these flags come later, and so win.
_EXACT = ["-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-finite-math-only"]
_PORTABLE = ["-O3", "-fPIC", "-shared", *_EXACT, "-fno-math-errno", "-fno-trapping-math"]
_TUNINGS = [["-march=native", "-mprefer-vector-width=512"], ["-mcpu=native"], []]
_SEAL = hashlib.sha256().digest_size


def source_text(path: Path) -> str:
    """Return a C file of the package, with the header that they all share."""
    return Path(__file__).with_name("lanes.h").read_text() + path.read_text()


def load_library(key: str, source: Callable[[], str], *, link: tuple[str, ...] = ()) -> ctypes.CDLL:
    """Return the library that `key` names; `source` is called only if it must be compiled."""
    command = shlex.split(os.environ.get("CC") or "cc")
    recipe = key, command, _PORTABLE, link, _processor()
    name = hashlib.sha256(repr(recipe).encode()).hexdigest()[:32]
    path = cache_folder("kernels") / f"{name}.so"
    if not _is_whole(path):
        with locked(path.with_suffix(".lock")):
            if not _is_whole(path):
                _compile(command, source(), link, path)
    return ctypes.CDLL(str(path))


def _is_whole(path: Path) -> bool:
    # Loading a damaged library would crash the process, so each ends in its own digest.
    content = path.read_bytes() if path.exists() else b""
    return hashlib.sha256(content[:-_SEAL]).digest() == content[-_SEAL:]


def _compile(command: list[str], source: str, link: tuple[str, ...], path: Path) -> None:
    signals.raise_pending()  # one may have come while another rank held the lock
    with atomic(path) as draft:
        for tuning in _TUNINGS:
            line = [*command, *_PORTABLE, *tuning, "-x", "c", "-", "-o", str(draft), *link, "-lm"]
            try:
                done = subprocess.run(line, input=source, text=True, capture_output=True)
            except FileNotFoundError:
                raise ComputationError(
                    f"The C compiler {command[0]!r} is not on PATH. Activate the environment, "
                    "or name a compiler in CC."
                ) from None
            if done.returncode == 0:
                with draft.open("ab") as library:
                    library.write(hashlib.sha256(draft.read_bytes()).digest())
                return
            # A compiler that was stopped has not refused the flags: a slower kernel would be kept.
            signals.raise_pending()
            if done.returncode < 0:
                break
        raise ComputationError(
            f"The C compiler {command[0]!r} failed. Check CC and the space in {path.parent}.\n"
            f"{done.stderr[-1000:]}"
        )


@functools.cache
def _processor() -> str:
    """Name the instruction set: cluster nodes of different kinds share a home folder."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().split("\n\n")[0].splitlines() if listing.exists() else []
    features = [line for line in lines if line.startswith(("model name", "flags", "Features"))]
    return repr((platform.machine(), platform.libc_ver(), features or platform.node()))


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form with DOLFINx, or load it from a folder of its own if that is whole."""
    flags = ["-O1", "-g0", *_EXACT]
    # All that FFCx names a module by, so that a whole folder holds the very one that it seeks.
    python = sysconfig.get_config_vars("SOABI", "CFLAGS")
    recipe = form.signature(), flags, ffcx.__version__, ffcx.get_options(), python
    folder = cache_folder("forms") / hashlib.sha256(repr(recipe).encode()).hexdigest()[:32]

    def load(place: Path) -> fem.Form:
        options = {"cache_dir": place, "cffi_extra_compile_args": flags, "timeout": 1}
        return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)

    try:
        if not _holds_module(folder):
            with locked(folder.with_suffix(".lock")):
                if not _holds_module(folder):
                    # Each process compiles apart, so neither a kill nor a lack of locks does harm.
                    with tempfile.TemporaryDirectory("", DRAFT_PREFIX, folder.parent) as draft:
                        load(Path(draft))
                        _publish(Path(draft), folder)
        return load(folder)
    except Exception as error:  # cffi, setuptools and FFCx each have their own
        signals.raise_pending()  # the signal may be what ended the compiler
        raise ComputationError(
            f"FFCx could not compile a form ({type(error).__name__}: {error}). Check that the "
            f"environment's C compiler is on PATH and that {folder.parent} has space."
        ) from error


def _holds_module(folder: Path) -> bool:
    modules = list(folder.glob("lib*.so"))
    marked = any(folder.glob("*.c")) and any(folder.glob("*.c.cached"))
    return marked and bool(modules) and all(map(_is_whole, modules))


def _publish(draft: Path, folder: Path) -> None:
    """Copy a compiled module, with the two empty files by which FFCx knows that it is there."""
    folder.mkdir(exist_ok=True)
    for mark in (*draft.glob("*.c"), *draft.glob("*.c.cached")):
        (folder / mark.name).touch()
    (module,) = draft.glob("*.so")
    content = module.read_bytes()
    with atomic(folder / module.name) as copy:
        copy.write_bytes(content + hashlib.sha256(content).digest())

"""Compile C and UFL into a cache that survives kills, many ranks at once and mixed CPUs."""

import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
from collections.abc import Callable
from pathlib import Path

import ffcx.codegeneration
import ffcx.compiler
import numpy as np
import ufl
from dolfinx import fem

from spdefenics.runtime import children, signals
from spdefenics.runtime.errors import ComputationError
from spdefenics.runtime.files import atomic, cache_folder, locked

# Fast math assumes that there is no NaN to catch. CC may ask for it, and Intel's compiler does by
# default; these flags come later, and so win.
_EXACT = ["-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-finite-math-only"]
_PORTABLE = ["-O3", "-fPIC", "-shared", *_EXACT, "-fno-math-errno", "-fno-trapping-math"]
# On AMD's processors GCC would split a fused multiply-add in the loops of some block widths only,
# and so round a sample differently in each.
_PORTABLE += ["--param=avoid-fma-max-bits=0"]
_TUNINGS = [["-march=native", "-mprefer-vector-width=512"], ["-mcpu=native"], []]
_LOADED: dict[tuple[str | None, ...], ctypes.CDLL] = {}
_SEAL = hashlib.sha256().digest_size
# A matrix is assembled once, so its form should compile soon, and round alike on every processor.
_FOR_FORMS = ["-O1", "-fPIC", "-shared", *_EXACT, f"-I{ffcx.codegeneration.get_include_path()}"]
_FORM_ACCESS = """
int used_coefficients(void) { return form_own_0->num_coefficients; }
int used_coefficient(int i) { return form_own_0->original_coefficient_positions[i]; }
"""


def source_text(path: Path) -> str:
    """Return a C file of the package, after the header that they all share. Comments and blank
    lines are left out, so that they have no effect on the cache's keys."""
    text = Path(__file__).with_name("lanes.h").read_text() + path.read_text()
    lines = re.sub(r"/\*.*?\*/", "", text, flags=re.S).splitlines()
    return "".join(f"{line.rstrip()}\n" for line in lines if line.strip())


@functools.cache
def c_library(path: Path, preamble: str = "") -> ctypes.CDLL:
    """Return a C file of the package, compiled."""
    text = preamble + source_text(path)
    return load_library(text, lambda: text)


def load_library(key: str, source: Callable[[], str], *, link: tuple[str, ...] = ()) -> ctypes.CDLL:
    """Return the library that `key` names; `source` is called only if it must be compiled."""
    stated = [flag for flag in _compiler() if flag.startswith(("-march=", "-mcpu="))]
    tunings = [stated] if stated else _TUNINGS
    return _load("kernels", key, source, [[*_PORTABLE, *tuning] for tuning in tunings], link)


def compile_form(form: ufl.Form) -> fem.Form:
    """Return what `fem.form` does, for a form whose measures are whole or a `Space`'s.

    `fem.form` builds a Python extension for each form. That takes twice as long, and a kill can
    leave its cache unusable. `fem.create_form` needs CFFI's parser, whose import would add a tenth
    to every start. So this makes the form as DOLFINx does for custom kernels.
    """
    options = ffcx.get_options({"scalar_type": np.float64})

    def source() -> str:
        try:
            files = ffcx.compiler.compile_ufl_objects([form], options, namespace="own")[0]
        except Exception as error:  # UFL and FFCx have many kinds
            raise ComputationError(
                f"FFCx could not compile a form ({type(error).__name__}: {error}). Check that it "
                "has every function in the problem's coefficients."
            ) from error
        return "".join(files) + _FORM_ACCESS

    key = repr((form.signature(), ffcx.__version__, options, _FORM_ACCESS))
    library = _load("forms", key, source, [_FOR_FORMS])
    used = map(library.used_coefficient, range(library.used_coefficients()))
    ((mesh, subsets),) = form.subdomain_data().items()
    entities = {
        fem.IntegralType[kind]: list(next(filter(None, ids), [])) for kind, ids in subsets.items()
    }
    return fem.Form(
        fem.form_cpp_class(np.float64)(
            [ctypes.c_void_p.in_dll(library, "form_own_0").value],
            [v.ufl_function_space()._cpp_object for v in form.arguments()],
            [form.coefficients()[position]._cpp_object for position in used],
            [constant._cpp_object for constant in form.constants()],
            entities,
            [],
            mesh.ufl_cargo(),
        )
    )


def _load(
    kind: str,
    key: str,
    source: Callable[[], str],
    flag_sets: list[list[str]],
    link: tuple[str, ...] = (),
) -> ctypes.CDLL:
    """Load a library from the cache, first compiling it with the first flags that work."""
    command = _compiler()
    place = key, *command, os.environ.get("SPDEFENICS_CACHE")
    if place in _LOADED:
        return _LOADED[place]
    recipe = key, command, flag_sets[-1], link, _processor()
    name = hashlib.sha256(repr(recipe).encode()).hexdigest()[:32]
    path = cache_folder(kind) / f"{name}.so"
    if not _is_whole(path):
        with locked(path.with_suffix(".lock")):
            if not _is_whole(path):
                _compile(command, flag_sets, source(), link, path)
    return _LOADED.setdefault(place, ctypes.CDLL(str(path)))


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or "cc")


def _is_whole(path: Path) -> bool:
    # Loading a damaged library would crash the process, so each ends in its own digest.
    content = path.read_bytes() if path.exists() else b""
    return hashlib.sha256(content[:-_SEAL]).digest() == content[-_SEAL:]


def _compile(
    command: list[str], flag_sets: list[list[str]], source: str, link: tuple[str, ...], path: Path
) -> None:
    signals.raise_pending()  # one may have come while another rank held the lock
    levels = [flag for flag in command if re.fullmatch("-O[0-3sg]", flag)]  # CC's wins over ours
    with atomic(path) as draft:
        for flags in flag_sets:
            line = [*command, *flags, *levels, "-x", "c", "-", "-o", str(draft), *link, "-lm"]
            try:
                done = children.run(line, source.encode())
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
            f"{done.stderr[-1000:].decode(errors='replace')}"
        )


@functools.cache
def _processor() -> str:
    """Name the instruction set: cluster nodes of different kinds share a home folder."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().split("\n\n")[0].splitlines() if listing.exists() else []
    features = [line for line in lines if line.startswith(("model name", "flags", "Features"))]
    return repr((platform.machine(), platform.libc_ver(), features or platform.node()))

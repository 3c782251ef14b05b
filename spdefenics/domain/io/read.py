"""Read a mesh file of any supported format."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from spdefenics.domain.io import gmsh_files, vtk_files
from spdefenics.domain.io.abaqus import read_abaqus
from spdefenics.domain.io.dolfin_xml import read_dolfin_xml
from spdefenics.domain.io.elements import Elements
from spdefenics.domain.io.exodus import read_exodus
from spdefenics.domain.io.medit import read_medit
from spdefenics.domain.io.nastran import read_nastran
from spdefenics.domain.io.parsing import LARGEST_FILE, damaged
from spdefenics.domain.io.xdmf import read_xdmf
from spdefenics.runtime.errors import InputError, suggest

_FORMATS: dict[str, Callable[[Path], Elements]] = {
    ".msh .msh2 .msh4": gmsh_files.read_msh,
    ".geo": gmsh_files.read_geo,
    ".xdmf .xmf": read_xdmf,
    ".vtu .vtp .vti .vtr .vts": vtk_files.read_vtk_xml,
    ".vtk": vtk_files.read_legacy_vtk,
    ".inp": read_abaqus,
    ".bdf .nas .fem": read_nastran,
    ".mesh .meshb": read_medit,
    ".med .rmed": gmsh_files.read_med,
    ".e .exo .ex2 .g .gen": read_exodus,
    ".xml": read_dolfin_xml,
    ".stl": gmsh_files.read_stl,
    ".obj": vtk_files.read_obj,
    ".ply": vtk_files.read_ply,
    ".off": vtk_files.read_off,
    ".step .stp": gmsh_files.read_step,
}
_READERS = {suffix: read for suffixes, read in _FORMATS.items() for suffix in suffixes.split()}


def read(path: Path, h: float | None = None) -> Elements:
    """Return what a file holds. Geometry is meshed with edges of about `h`."""
    with reading():
        _require_plausible(path)
        reader = _READERS[path.suffix.lower()]
        if h is None:
            return reader(path)
        if reader is not gmsh_files.read_step:
            raise InputError(
                "domain.h is for STEP geometry, and this file sets its own sizes. Leave h out; "
                "run.refine gives a finer mesh."
            )
        return gmsh_files.read_step(path, h)


@contextmanager
def reading() -> Iterator[None]:
    """Turn the faults of a file into errors that a user can act on."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.strerror or error}. Check its path and permissions.") from None
    except InputError:
        raise
    except (LookupError, ValueError, OverflowError) as error:
        # A missing XML attribute, or arrays whose sizes disagree.
        raise damaged(f"its parts do not fit together ({type(error).__name__}: {error})") from None


def _require_plausible(path: Path) -> None:
    if not path.exists():
        nearby = [p.name for p in path.parent.glob("*") if p.suffix.lower() in _READERS]
        hint = suggest(path.name, sorted(nearby)[:20]) if nearby else "Check its path."
        raise InputError(f"there is no such file. {hint}")
    if not path.is_file():
        raise InputError("it is not a regular file. Give the path of a mesh file.")
    if path.suffix.lower() not in _READERS:
        raise InputError(
            f"its name must end in one of {', '.join(names.split()[0] for names in _FORMATS)}. "
            "Convert other formats with gmsh or meshio."
        )
    size = path.stat().st_size
    if size > LARGEST_FILE:
        raise InputError(
            f"it has {size / 1e9:.3g} GB, and the limit is {LARGEST_FILE / 1e9:g} GB. "
            "Save it in binary, or save a coarser mesh and set `refine`."
        )
    if size == 0:
        raise InputError("it is empty. Save or copy it again.")
    with path.open("rb") as file:
        if b"git-lfs" in file.readline(100):
            raise InputError("it is a Git LFS pointer, not a mesh. Fetch it with `git lfs pull`.")

"""Read a mesh file of any supported format."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from spdefenics.domain.elements import LARGEST_FILE, Elements, Note, damaged
from spdefenics.domain.io.abaqus import read_abaqus
from spdefenics.domain.io.dolfin_xml import read_dolfin_xml
from spdefenics.domain.io.exodus import read_exodus
from spdefenics.domain.io.geo import mesh_step, read_geo
from spdefenics.domain.io.gmsh_files import parse_msh
from spdefenics.domain.io.medit import read_medit
from spdefenics.domain.io.nastran import read_nastran
from spdefenics.domain.io.through_gmsh import read_med, read_stl
from spdefenics.domain.io.through_vtk import (
    read_legacy_vtk,
    read_obj,
    read_off,
    read_ply,
    read_vtk_xml,
)
from spdefenics.domain.io.xdmf import parse_xdmf
from spdefenics.runtime.errors import InputError, suggest

_FORMATS: dict[str, Callable[[Path, Note], Elements]] = {
    ".msh .msh2 .msh4": lambda path, _: parse_msh(path.read_bytes(), path.stem),
    ".geo": lambda path, _: read_geo(path),
    ".xdmf .xmf": parse_xdmf,
    ".vtu .vtp .vti .vtr .vts": read_vtk_xml,
    ".vtk": read_legacy_vtk,
    ".inp": read_abaqus,
    ".bdf .nas .fem": read_nastran,
    ".mesh .meshb": read_medit,
    ".med .rmed": read_med,
    ".e .exo .ex2 .g .gen": read_exodus,
    ".xml": read_dolfin_xml,
    ".stl": read_stl,
    ".obj": read_obj,
    ".ply": read_ply,
    ".off": read_off,
}
_READERS = {suffix: read for suffixes, read in _FORMATS.items() for suffix in suffixes.split()}
_GEOMETRY = (".step", ".stp")
_SUFFIXES = (*_READERS, *_GEOMETRY)


def read(path: Path, note: Note, h: float | None = None) -> Elements:
    """Return what a file holds. Geometry is meshed with edges of about `h`."""
    with reading():
        _require_plausible(path)
        if path.suffix.lower() in _GEOMETRY:
            return mesh_step(path, h)
        if h is not None:
            raise InputError(
                "domain.h is for STEP geometry, and this file sets its own sizes. Leave h out; "
                "run.refine gives a finer mesh."
            )
        return _READERS[path.suffix.lower()](path, note)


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
        nearby = [p.name for p in path.parent.glob("*") if p.suffix.lower() in _SUFFIXES]
        hint = suggest(path.name, sorted(nearby)[:20]) if nearby else "Check its path."
        raise InputError(f"there is no such file. {hint}")
    if not path.is_file():
        raise InputError("it is not a regular file. Give the path of a mesh file.")
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"its name must end in {', '.join(names.split()[0] for names in _FORMATS)} or .step. "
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

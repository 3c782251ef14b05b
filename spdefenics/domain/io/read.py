"""Read a mesh file of any supported format."""

from pathlib import Path

from spdefenics.domain.elements import LARGEST_FILE, Elements, Note, damaged
from spdefenics.domain.io.geo import run_gmsh
from spdefenics.domain.io.msh import parse_msh
from spdefenics.domain.io.vtu import parse_vtu
from spdefenics.domain.io.xdmf import parse_xdmf
from spdefenics.runtime.errors import InputError, suggest

_SUFFIXES = (".msh", ".geo", ".xdmf", ".vtu", ".msh2", ".msh4", ".xmf")


def read(path: Path, note: Note) -> Elements:
    try:
        _require_plausible(path)
        elements = _elements(path, note)
    except OSError as error:
        raise InputError(f"{error.strerror or error}. Check its path and permissions.") from None
    except InputError:
        raise
    except (LookupError, ValueError, OverflowError) as error:
        # A missing XML attribute, or arrays whose sizes disagree.
        raise damaged(f"its parts do not fit together ({type(error).__name__}: {error})") from None
    return elements


def _elements(path: Path, note: Note) -> Elements:
    match path.suffix.lower():
        case ".geo":
            return run_gmsh(path)
        case ".vtu":
            return parse_vtu(path.read_bytes(), note)
        case ".xdmf" | ".xmf":
            return parse_xdmf(path, note)
        case _:
            return parse_msh(path.read_bytes())


def _require_plausible(path: Path) -> None:
    if not path.exists():
        nearby = [p.name for p in path.parent.glob("*") if p.suffix.lower() in _SUFFIXES]
        hint = suggest(path.name, sorted(nearby)[:20]) if nearby else "Check its path."
        raise InputError(f"there is no such file. {hint}")
    if not path.is_file():
        raise InputError("it is not a regular file. Give the path of a mesh file.")
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"its name must end in {', '.join(_SUFFIXES[:3])} or .vtu. "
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

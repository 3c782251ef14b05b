"""Medit's .mesh and .meshb, through meshio. The elements' references are their groups."""

import re
import tempfile
from pathlib import Path

from spdefenics.domain.elements import Elements, Note
from spdefenics.domain.io.through_meshio import read_text, run_meshio, to_elements
from spdefenics.runtime.errors import InputError


def read_medit(path: Path, note: Note) -> Elements:
    import meshio

    with tempfile.TemporaryDirectory(prefix="spdefenics-") as folder:
        copy = Path(folder, f"copy{path.suffix.lower()}")
        if copy.suffix == ".meshb":
            copy.symlink_to(path.absolute())
        else:
            copy.write_text(_tidied(read_text(path)), encoding="utf-8")
        return to_elements(run_meshio(meshio.medit.read, copy), note)


def _tidied(text: str) -> str:
    """Lay the text out as meshio expects it, and have it read in double precision."""
    text = re.sub("#.*", "", text)
    text, found = re.subn(r"MeshVersionFormatted\s+\d", "MeshVersionFormatted 2\n", text, count=1)
    if not found:
        raise InputError(
            "it has no MeshVersionFormatted, so it is not a Medit file. If it is MFEM's or "
            "Netgen's, export it from there as .vtk or .msh."
        )
    return re.sub(r"\b(?!MeshVersion)([A-Z][A-Za-z]{3,})\s+(\d+)\b\s*", r"\n\1\n\2\n", text)

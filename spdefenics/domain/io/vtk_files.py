"""The formats that VTK reads: its own, and the surfaces OBJ, PLY and OFF."""

import codecs
import re
from pathlib import Path

import numpy as np

from spdefenics.domain.io import vtk_calls
from spdefenics.domain.io.elements import Elements
from spdefenics.domain.io.isolation import read_isolated
from spdefenics.domain.io.parsing import damaged, read_text
from spdefenics.runtime.errors import InputError

_OBJ_LOOKS = "v[tnp]|[gosp]|mg|usemtl|mtllib|usemap|maplib|lod|bevel|[cd]_interp|(shadow|trace)_obj"


def read_vtk_xml(path: Path) -> Elements:
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
    single = rb"(<DataArray(?=[^>]*format=.ascii)[^>]*type=.Float)32"
    return _read(path, re.sub(single, rb"\g<1>64", content))  # text keeps all its digits


def read_legacy_vtk(path: Path) -> Elements:
    return _read(path, path.read_bytes().removeprefix(codecs.BOM_UTF8))


def read_obj(path: Path) -> Elements:
    # VTK gives a vertex one copy for each normal or texture coordinate, so it sees none.
    text = re.sub(r"#.*|/\S*|\\\n", " ", read_text(path))
    text = re.sub(rf"(?m)^[ \t]*(?:{_OBJ_LOOKS})\b.*", "", text)
    if unknown := re.search(r"(?m)^[ \t]*(?![vfl]\s)(\S+)", text):
        raise InputError(
            f"it has the statement {unknown[1][:20]!r}, which is not read. Export it as a mesh "
            "of faces."
        )
    text = re.sub(r"(v[ \t]+\S+[ \t]+\S+[ \t]+\S+)[ \t].*", r"\1", text)  # a weight or a colour
    return _read(path, text.encode() + b"\n")


def read_off(path: Path) -> Elements:
    # VTK takes the plain keyword, on a line of its own. Colours and normals follow the coordinates.
    text = re.sub(r"\A\s*(ST)?C?N?OFF\s*", "OFF\n", re.sub("#.*", "", read_text(path)))
    elements = _read(path, text.encode() + b"\n")
    _, counts, *rows = filter(str.strip, text.split("\n"))
    if len(rows) > sum(map(int, counts.split()[:2])):
        raise damaged("it holds more lines than it announces")
    return elements


def read_ply(path: Path) -> Elements:
    elements = _read(path, content := path.read_bytes())
    is_far = np.abs(elements.points).max() > 100 * np.ptp(elements.points, axis=0).max()
    if is_far and re.search(rb"property\s+(double|float64)\s+x\s", content[:10_000]):
        raise InputError(
            "it lies far from the origin for its size, and PLY is read in single precision, "
            "which would distort it. Save it as OBJ or OFF."
        )
    return elements


def _read(path: Path, content: bytes) -> Elements:
    return read_isolated(path, vtk_calls.read, path.suffix.lower(), content)

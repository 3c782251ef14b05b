"""The formats that gmsh reads: MSH, MED and STL, and the scripts and STEP files that it meshes.

gmsh would run a misnamed file as a script, and take a truncated one for whole. So it gets a copy
that has been checked, with a header that it is sure to know.
"""

import copy
import functools
import re
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spdefenics.domain.io import gmsh_calls
from spdefenics.domain.io.elements import Elements, StoredArray
from spdefenics.domain.io.isolation import isolated, read_isolated
from spdefenics.domain.io.parsing import damaged, parse_numbers, whole
from spdefenics.runtime.errors import ComputationError, InputError
from spdefenics.runtime.text import decoded

_MESH = ("MeshFormat", "Entities", "PartitionedEntities", "Nodes", "ParametricNodes", "Elements")
_HEADING = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")
_TEXT_STL = re.compile(
    r"(?:solid.*\n(?:facet.*\nouter.*\n(?:vertex(?:[ \t]+[-+.\de]+){3}\n){3}endloop\nendfacet\n)*+"
    r"end ?solid.*\n)+"
)
_SMALL = 10**6  # bytes; up to here, starting gmsh takes longer than reading, so results are cached


def read_med(path: Path) -> Elements:
    return read_isolated(path, gmsh_calls.read_med, path.read_bytes())


def read_stl(path: Path) -> Elements:
    """VTK would round the coordinates of a text file to single precision."""
    content = path.read_bytes()
    if len(content) == 84 + 50 * int.from_bytes(content[80:84], "little"):
        content = bytes(79) + b"\n" + content[80:]  # a title that starts with "solid" would mislead
    else:
        lines = filter(None, map(str.strip, decoded(content).lower().splitlines()))
        if not _TEXT_STL.fullmatch(text := "\n".join(lines) + "\n"):  # gmsh would skip the rest
            raise damaged("it is neither whole facets in text, nor as long as it announces")
        content = text.encode()
    elements = read_isolated(path, gmsh_calls.read, ".stl", content)
    elements.modelled_dim = 0
    return elements


def read_geo(path: Path) -> Elements:
    return _meshed(gmsh_calls.mesh_script, path)


def read_step(path: Path, h: float | None = None) -> Elements:
    return _meshed(gmsh_calls.mesh_step, path, h)


def _meshed(mesh: Callable[..., bytes], path: Path, *options: Any) -> Elements:
    try:
        return read_msh(path, isolated(mesh, path.absolute(), *options))
    except subprocess.CalledProcessError as error:
        if error.returncode < 0:
            raise ComputationError(
                f"gmsh was ended by signal {-error.returncode} while meshing. "
                "If memory ran out, use a coarser mesh."
            ) from None
        raise InputError(
            f"gmsh cannot mesh it: {error.stderr}. Open it in gmsh to see more."
            if error.returncode
            else "the script ends gmsh before it has meshed. Remove its Exit command."
        ) from None


def read_msh(path: Path, content: bytes = b"") -> Elements:
    """Read the file, or else the `content` that was made of it."""
    sections = list(_sections(content or path.read_bytes()))
    bodies = dict(sections)
    is_version_2 = _version(bodies) < 4
    for name in _MESH:
        if sum(name == other for other, _ in sections) > 1:
            raise InputError(f"it has two ${name} sections. Open it in gmsh and save it again.")
    mesh = b"".join(_section(name, bodies[name]) for name in _MESH if name in bodies)
    suffix = ".msh2" if is_version_2 else ".msh"

    def stored(section: bytes) -> StoredArray:
        return read_isolated(path, gmsh_calls.read, suffix, mesh + section).array("array")

    def periodic() -> list[np.ndarray]:
        # On reading this section gmsh moves nodes a little, so the mesh is read without it.
        if is_version_2:
            return list(_links(bodies["Periodic"]))
        section = _section("Periodic", bodies["Periodic"])
        return read_isolated(path, gmsh_calls.periodic_nodes, mesh + section)

    if len(mesh) < _SMALL:
        elements = copy.deepcopy(_read_cached(path, gmsh_calls.read, suffix, mesh))
    else:
        elements = read_isolated(path, gmsh_calls.read, suffix, mesh)
    if "Entities" not in bodies:  # it records no geometry
        elements.modelled_dim = 0
    if is_version_2:
        _require_all_read(bodies, elements.count)
    elements.names = _names(decoded(bodies.get("PhysicalNames", b"0")))
    if bodies.get("Periodic", b"").strip(b" \t\r\n0\0"):
        elements.periodic = periodic
    for kind, body in sections:
        if kind in ("NodeData", "ElementData") and (title := re.match(rb'\s*\d\s+"(.*)"', body)):
            untitled = _section(kind, body[: title.start(1)] + b"array" + body[title.end(1) :])
            elements.arrays.setdefault(decoded(title[1]), functools.partial(stored, untitled))
    return elements


_read_cached = functools.lru_cache(maxsize=16)(read_isolated)


def _section(name: str, body: bytes) -> bytes:
    return b"$%s\n%s$End%s\n" % (name.encode(), body, name.encode())


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield what stands between each `$Name` and its `$EndName`."""
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", data[:10_000]):  # text
        lines = decoded(data).encode().replace(b"\t", b" ").splitlines()
        data = b"\n".join(filter(None, map(bytes.strip, lines)))
    if not re.match(rb"\s*\$(MeshFormat|Comments)", data):
        if re.match(rb"\d+[ \t]+\d+[ \t]+\d+\s", data):
            raise InputError(
                "it is in FreeFEM's own .msh format, not gmsh's. In FreeFEM, save it in Medit's "
                'with savemesh(Th, "name.mesh").'
            )
        if re.match(rb"\(\d+\s", data):
            raise InputError("it is in Fluent's .msh format, not gmsh's. Export it as Nastran.")
        raise InputError(
            "it does not start with $MeshFormat, so it is not an MSH file of version 2 or 4. "
            "Save it from gmsh with `-format msh41`. If it is a gmsh script, name it .geo."
        )
    position = 0
    while heading := _HEADING.match(data, position):
        name, closing = heading[1].decode(), b"$End" + heading[1]
        if (end := data.find(closing, heading.end())) < 0:
            raise InputError(f"it is truncated: there is no $End{name}. Save or copy it again.")
        yield name, data[heading.end() : end]
        position = end + len(closing)
    if data[position:].strip(b" \t\r\n\x1a\0"):
        raise damaged("it has text outside its sections")


def _version(bodies: dict[str, bytes]) -> float:
    line = re.match(rb"(\d(?:\.\d+)?)\s+([01])\s+[48]\b", bodies.get("MeshFormat", b""))
    if not line:
        raise damaged("$MeshFormat cannot be read")
    version = float(line[1])
    if not (2 <= version < 3 or version == 4.1 or (version == 4 and line[2] == b"0")):
        raise InputError(f"its MSH version is {version}. Save it from gmsh with `-format msh41`.")
    if "Elements" not in bodies or not bodies.keys() & {"Nodes", "ParametricNodes"}:
        raise InputError(
            "it has no nodes or no elements. Mesh the geometry before saving; "
            "if you did, the file is truncated."
        )
    return version


def _names(text: str) -> dict[tuple[int, int], str]:
    """gmsh would drop a name that two groups share, and takes only UTF-8."""
    rows = re.findall(r'(?m)^\s*([0-3])\s+-?(\d{1,10})\s+"(.*)"', text)
    if text.split()[:1] != [str(len(rows))]:
        raise damaged("$PhysicalNames cannot be read")
    return {(int(dim), int(number)): name for dim, number, name in rows}


def _require_all_read(bodies: dict[str, bytes], count: int) -> None:
    """In version 2, gmsh stops at too low a count, and skips a bad element, without a word."""
    body = bodies["Elements"]
    is_text = bodies["MeshFormat"].split()[1] == b"0"
    if int(body.split(None, 1)[0]) != count or (is_text and body.count(b"\n") != 1 + count):
        raise damaged(
            "$Elements does not hold the elements that it announces, each with a number of its "
            "own and no negative tag"
        )


def _links(periodic: bytes) -> Iterator[np.ndarray]:
    """Yield version 2's rows of (copy, node). gmsh would drop those of unsaved boundaries."""
    numbers = whole(parse_numbers(re.sub(rb"Affine.*", b"", periodic), "$Periodic"), "$Periodic")
    start = 1
    for _ in range(numbers[0]):  # a dimension, two entities, a count, and the pairs
        count = int(numbers[start + 3])
        yield numbers[start + 4 : (start := start + 4 + 2 * count)].reshape(count, 2)

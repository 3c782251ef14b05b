"""gmsh's own MSH files.

gmsh would run a misnamed file as a script, and take a truncated one for whole. So it gets a copy
made of whole sections, with a header that it is sure to know.
"""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from spdefenics.domain.elements import (
    ElementBlock,
    Elements,
    StoredArray,
    damaged,
    joined,
    parse_numbers,
    positions,
    whole,
)
from spdefenics.domain.io.programs import read_copy
from spdefenics.domain.io.through_gmsh import to_elements
from spdefenics.domain.reference import Indices
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.text import decoded

_MESH = ("MeshFormat", "Entities", "PartitionedEntities", "Nodes", "ParametricNodes", "Elements")
_HEADING = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")
_SMALL = 10**6  # bytes; up to here, starting gmsh takes longer than reading


def parse_msh(data: bytes, stem: str) -> Elements:
    """`stem` is the file's name in messages."""
    sections = list(_sections(data))
    bodies = dict(sections)
    version = _version(bodies)
    for name in _MESH:
        if sum(name == other for other, _ in sections) > 1:
            raise InputError(f"it has two ${name} sections. Open it in gmsh and save it again.")
    mesh = b"".join(_section(name, bodies[name]) for name in _MESH if name in bodies)

    def load(more: bytes = b"") -> dict[str, Any]:
        read = _read_small if len(mesh + more) < _SMALL else read_copy
        found = read("gmsh", f"{stem}.msh{'2' * (version < 4)}", mesh + more)
        return found if version >= 4 else _in_order_of_numbers(found)

    def stored(section: bytes) -> StoredArray:
        return to_elements(load(section)).arrays["array"]()

    def links() -> list[Indices]:
        # On reading this section gmsh moves nodes a little, so the mesh is read without it.
        body, tags = bodies["Periodic"], found["nodes"][0].astype(np.int64)
        pairs = load(_section("Periodic", body))["links"] if version >= 4 else _links(body)
        return [positions(tags)(rows[np.isin(rows, tags).all(axis=1)]) for rows in pairs]

    elements = to_elements(found := load())
    if "Entities" not in bodies:  # it records no geometry
        elements.modelled_dim = 0
    if version < 4:
        elements.blocks = _as_listed(elements.blocks)
        _require_all_read(bodies, elements.blocks)
    elements.names = _names(decoded(bodies.get("PhysicalNames", b"0")))
    if bodies.get("Periodic", b"").strip(b" \t\r\n0\0"):
        elements.periodic = links
    for kind, body in sections:
        if kind in ("NodeData", "ElementData") and (title := re.match(rb'\s*\d\s+"(.*)"', body)):
            untitled = _section(kind, body[: title.start(1)] + b"array" + body[title.end(1) :])
            elements.arrays.setdefault(decoded(title[1]), functools.partial(stored, untitled))
    return elements


_read_small = functools.lru_cache(maxsize=16)(read_copy)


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


def _in_order_of_numbers(found: dict[str, Any]) -> dict[str, Any]:
    """In version 2, the entities by which gmsh sorts the nodes are not the file's."""
    tags, coordinates = found["nodes"]
    order = np.argsort(tags)
    return found | {"nodes": (tags[order], coordinates.reshape(-1, 3)[order])}


def _as_listed(blocks: list[ElementBlock]) -> list[ElementBlock]:
    """Join the groups' elements of each type, in the order of their numbers."""
    alike = defaultdict(list)
    for block in sorted(blocks, key=lambda block: block.labels.min()):
        alike[block.shape, block.nodes.shape[1]].append(block)
    listed = []
    for shape, nodes, labels, groups in map(joined, alike.values()):
        order = np.argsort(labels, kind="stable")
        place = np.argsort(order)
        groups = {number: place[rows] for number, rows in groups.items()}
        listed.append(ElementBlock(shape, nodes[order], labels[order], groups))
    return listed


def _require_all_read(bodies: dict[str, bytes], blocks: list[ElementBlock]) -> None:
    """In version 2, gmsh stops at too low a count, and skips a bad element, without a word."""
    body, count = bodies["Elements"], sum(len(block.labels) for block in blocks)
    is_text = bodies["MeshFormat"].split()[1] == b"0"
    if int(body.split(None, 1)[0]) != count or (is_text and body.count(b"\n") != 1 + count):
        raise damaged(
            "$Elements does not hold the elements that it announces, each with a number of its "
            "own and no negative tag"
        )


def _links(periodic: bytes) -> Iterator[Indices]:
    """Yield version 2's rows of (copy, node). gmsh would drop those of unsaved boundaries."""
    numbers = whole(parse_numbers(re.sub(rb"Affine.*", b"", periodic), "$Periodic"), "$Periodic")
    start = 1
    for _ in range(numbers[0]):  # a dimension, two entities, a count, and the pairs
        count = int(numbers[start + 3])
        yield numbers[start + 4 : (start := start + 4 + 2 * count)].reshape(count, 2)

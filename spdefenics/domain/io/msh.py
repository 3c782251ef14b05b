"""Parse gmsh's MSH format, versions 2 and 4, in text or binary.

gmsh itself would run a misnamed file, or a `.opt` file beside it, as a script, and can crash on
a damaged one. meshio loses overlapping groups and rejects files saved with `Mesh.SaveAll`.
"""

import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from dolfinx.io.utils import cell_perm_gmsh

from spdefenics.domain.elements import (
    DIMENSIONS,
    ElementBlock,
    Elements,
    StoredArray,
    damaged,
    local_order,
    rows_by_number,
    run_length,
)
from spdefenics.domain.io.msh_stream import Stream, sections
from spdefenics.domain.reference import Floats, Indices
from spdefenics.runtime.errors import InputError

_TYPES = {
    15: ("point", 1),
    1: ("interval", 2),
    8: ("interval", 3),
    2: ("triangle", 3),
    9: ("triangle", 6),
    3: ("quadrilateral", 4),
    16: ("quadrilateral", 8),
    10: ("quadrilateral", 9),
    4: ("tetrahedron", 4),
    11: ("tetrahedron", 10),
    5: ("hexahedron", 8),
    17: ("hexahedron", 20),
    12: ("hexahedron", 27),
    6: ("prism", 6),
    7: ("pyramid", 5),
}

type _Physicals = dict[tuple[int, int], list[int]]  # by the entity's dimension and tag


class _Format(NamedTuple):
    version: float
    byte_order: str | None
    size_bytes: int


def parse_msh(data: bytes) -> Elements:
    found = sections(data)
    form = _format(found.get("MeshFormat", b""))

    def read[T](name: str, parse: Callable[[Stream], T]) -> T:
        stream = Stream(name, found[name], form.byte_order, form.size_bytes)
        value = parse(stream)
        stream.finish()
        return value

    if "Elements" not in found or not found.keys() & {"Nodes", "ParametricNodes"}:
        raise InputError(
            "it has no nodes or no elements. Mesh the geometry before saving; "
            "if you did, the file is truncated."
        )
    physicals: _Physicals = {}
    if form.version < 4:
        is_plain = "Nodes" in found
        tags, points = (
            read("Nodes", _nodes_2) if is_plain else read("ParametricNodes", _parametric_2)
        )
        blocks = read("Elements", lambda stream: list(_elements_2(stream)))
    else:
        for name in ("Entities", "PartitionedEntities"):
            if name in found:
                physicals |= read(name, lambda stream: _entities(stream, form.version))
        if "Nodes" not in found:
            raise damaged("there is no $Nodes section")
        tags, points = read("Nodes", lambda stream: _nodes_4(stream, form.version))
        blocks = read("Elements", lambda stream: _elements_4(stream, form.version, physicals))
    names = _names(found.get("PhysicalNames", b"0"))
    modelled_dim = max((dim for dim, _ in physicals), default=0)
    position = _positions(tags)
    for index, block in enumerate(blocks):
        local = local_order(cell_perm_gmsh, block.shape, block.nodes.shape[1])
        blocks[index] = block._replace(nodes=position(block.nodes)[:, local])
    elements = Elements(points, blocks, names, modelled_dim)

    def links() -> list[Indices]:
        if form.version < 4:  # this section is text even in a binary file
            text = re.sub(rb"Affine[^\r\n]*", b"", found["Periodic"])
            pairs = _periodic(Stream("Periodic", text, None, 8), 2)
        else:
            pairs = read("Periodic", lambda stream: _periodic(stream, form.version))
        return [position(each[np.isin(each, tags).all(axis=1)]) for each in pairs]

    if found.get("Periodic", b"").strip(b" \t\r\n0\0"):
        elements.periodic = links

    def stored(key: str) -> StoredArray:
        keys, values = _data(key.split()[0], found[key], form)
        if key.startswith("ElementData"):
            return StoredArray("cell", values, keys)
        is_listed = np.isin(keys, tags)
        return StoredArray("point", values[is_listed], position(keys[is_listed]))

    for key, text in found.items():
        if " " in key and (title := re.match(rb'\s*[1-9]\s+"(.*)"', text)):
            elements.arrays.setdefault(title[1].decode(errors="replace"), partial(stored, key))
    return elements


def _format(text: bytes) -> _Format:
    line = re.match(rb"\s*([0-9](?:\.[0-9]+)?)\s+([01])\s+([48])\b[ \t]*\r?\n?", text)
    if not line:
        raise damaged("$MeshFormat cannot be read")
    version, is_binary = float(line[1]), line[2] == b"1"
    if not (2 <= version < 3 or version == 4.1 or (version == 4 and not is_binary)):
        raise InputError(f"its MSH version is {version}. Save it from gmsh with `-format msh41`.")
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(text[line.end() : line.end() + 4])
    if is_binary and not order:
        raise damaged("it is binary, but the mark of its byte order is missing")
    return _Format(version, order if is_binary else None, int(line[3]))


def _names(data: bytes) -> dict[tuple[int, int], str]:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    count, *lines = [line.strip() for line in re.split("[\r\n]", text) if line.strip()] or [""]
    rows = [re.fullmatch(r'([0-3])\s+(-?[0-9]{1,10})\s+"(.*)"[^"]*', line) for line in lines]
    if count != str(len(rows)) or not all(rows):
        raise damaged("$PhysicalNames cannot be read")
    return {(int(row[1]), abs(int(row[2]))): row[3] for row in rows if row}


def _type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(
            f"it has elements of gmsh's type {number}. Set Mesh.ElementOrder to 1 or 2, "
            "or to 1 if there are prisms or pyramids."
        )
    return _TYPES[number]


def _nodes_2(stream: Stream) -> tuple[Indices, Floats]:
    return stream.tagged_points(stream.count_line())


def _parametric_2(stream: Stream) -> tuple[Indices, Floats]:
    rows = []
    for _ in range(stream.count_line()):
        rows.append(stream.tagged_points(1))
        dim, _ = stream.integers(2).tolist()
        stream.floats(dim if dim in (1, 2) else 0)
    return _joined(rows)


def _elements_2(stream: Stream) -> Iterator[ElementBlock]:
    """Yield runs of elements that share their type and their number of tags."""
    left, tag_counts = stream.count_line(), set()
    while left > 0:
        ahead = stream.rest("int")
        header = stream.integers(3).tolist()
        # Text repeats (label, type, tags) on each line; binary has (type, rows, tags) and a label.
        (number, rows, tags) = header if stream.is_binary else (header[1], 1, header[2])
        shape, nodes = _type(number)
        if tags < 0 or not 0 < rows <= left:
            raise damaged("$Elements has an impossible count")
        # A line that has lost numbers can read as an element of another type, with one tag.
        tag_counts.add(min(tags, 2))
        if tag_counts >= {1, 2}:
            raise damaged("an element has one tag where others have two")
        width = tags + nodes + stream.is_binary
        stride, key = 3 + rows * width, slice(0 if stream.is_binary else 1, 3)
        repeats = run_length(ahead, stride, key, left // rows)
        body = stream.integers(repeats * stride - 3)
        table = np.concatenate([header, body]).reshape(repeats, stride)
        records = table[:, 3:].reshape(-1, width)
        labels = records[:, 0] if stream.is_binary else table[:, 0]
        groups = rows_by_number(np.abs(records[:, -nodes - tags])) if tags else {}
        groups.pop(0, None)
        yield ElementBlock(shape, records[:, -nodes:], labels, groups)
        left -= repeats * rows


def _entities(stream: Stream, version: float) -> _Physicals:
    is_partitioned = stream.name == "PartitionedEntities"
    physicals: _Physicals = {}
    if is_partitioned:
        stream.count()
        stream.integers(2 * stream.count())
    for dim, count in enumerate([stream.count() for _ in range(4)]):
        for _ in range(count):
            tag, parent_dim = int(stream.integers(1)[0]), dim
            if is_partitioned:
                parent_dim, _ = stream.integers(2).tolist()
                stream.integers(stream.count())
            stream.floats(3 if dim == 0 and version > 4 else 6)
            numbers = np.abs(stream.integers(stream.count())).tolist()  # the sign is an orientation
            # The cut between two partitions carries the groups of the cells that it cuts.
            physicals[dim, tag] = numbers if parent_dim == dim else []
            if dim:
                stream.integers(stream.count())
    return physicals


def _block_counts(stream: Stream, version: float) -> tuple[int, int]:
    blocks, total = stream.count(), stream.count()
    stream.integers(2 if version > 4 else 0, "size")
    return blocks, total


def _block_header(stream: Stream, version: float) -> tuple[int, int, int, int]:
    dim, tag, detail = stream.integers(3).tolist()
    if version == 4:
        dim, tag = tag, dim
    if not 0 <= dim <= 3:
        raise damaged(f"${stream.name} has a block of dimension {dim}")
    return dim, tag, detail, stream.count()


def _nodes_4(stream: Stream, version: float) -> tuple[Indices, Floats]:
    blocks, total = _block_counts(stream, version)
    parts = []
    for _ in range(blocks):
        dim, _, is_parametric, count = _block_header(stream, version)
        width = 3 + dim * bool(is_parametric)
        if version == 4:
            parts.append(stream.tagged_points(count, width))
        else:
            tags = stream.integers(count, "size")
            parts.append((tags, stream.floats(count * width).reshape(count, width)[:, :3]))
    if sum(len(tags) for tags, _ in parts) != total:
        raise damaged(f"$Nodes does not hold the {total} nodes that it announces")
    return _joined(parts)


def _joined(parts: list[tuple[Indices, Floats]]) -> tuple[Indices, Floats]:
    tags, points = zip((np.empty(0, dtype=np.int64), np.empty((0, 3))), *parts, strict=True)
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(stream: Stream, version: float, physicals: _Physicals) -> list[ElementBlock]:
    count, total = _block_counts(stream, version)
    blocks = []
    for _ in range(count):
        dim, tag, number, rows = _block_header(stream, version)
        shape, nodes = _type(number)
        if dim != DIMENSIONS[shape]:
            raise damaged(f"$Elements has {shape} elements in a block of dimension {dim}")
        table = stream.integers(rows * (1 + nodes), "size").reshape(rows, 1 + nodes)
        numbers = physicals.get((dim, tag), [])
        groups = {group: np.arange(rows) for group in numbers}
        blocks.append(ElementBlock(shape, table[:, 1:], table[:, 0], groups))
    if sum(len(block.nodes) for block in blocks) != total:
        raise damaged(f"$Elements does not hold the {total} elements that it announces")
    return blocks


def _periodic(stream: Stream, version: float) -> list[Indices]:
    """Return rows of (node, its copy) for each entity that is a copy of another."""
    links = []
    for _ in range(stream.count()):
        stream.integers(3)
        if version > 4:
            stream.floats(stream.count())  # the affine map, which the nodes show too
        links.append(stream.integers(2 * stream.count(), "size").reshape(-1, 2))
    return links


def _data(section: str, text: bytes, form: _Format) -> tuple[Indices, Floats]:
    """Return the tags and the values, which follow three lists: of texts, reals and integers."""
    lines = io.BytesIO(text)
    *_, integers = ([lines.readline() for _ in range(int(lines.readline()))] for _ in range(3))
    width, count = map(int, integers[1:3])
    return Stream(section, lines.read(), form.byte_order, 8).tagged_rows(count, width)


def _positions(tags: Indices) -> Callable[[Indices], Indices]:
    """Return the function that turns nodes' tags into their positions among `tags`."""
    order = np.argsort(tags, kind="stable")
    known = tags[order]
    if (known[1:] == known[:-1]).any():
        raise damaged("two nodes have the same number")

    def position(nodes: Indices) -> Indices:
        places = np.searchsorted(known, nodes)
        if (places == len(known)).any() or (known[places] != nodes).any():
            raise damaged("an element uses a node that is not listed")
        return order[places]

    return position

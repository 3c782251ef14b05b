"""The sections of an MSH file, and the numbers in one, whether stored as text or in binary."""

import codecs
import re

import numpy as np

from spdefenics.domain.elements import damaged, parse_numbers, whole
from spdefenics.domain.reference import Floats, Indices
from spdefenics.runtime.errors import InputError

_HEADING = re.compile(rb"\s*\$(\w+)[ \t]*(?:\r\n|\n|\r)")


def sections(data: bytes) -> dict[str, bytes]:
    """Return the text between each `$Name` and its `$EndName`.

    There may be many sections of data, so their keys also have their places in the file.
    """
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    if not re.match(rb"\s*\$(MeshFormat|Comments)", data):
        if re.match(rb"\s*\d+[ \t]+\d+[ \t]+\d+\s", data):
            raise InputError(
                "it is in FreeFEM's own .msh format, not gmsh's. In FreeFEM, save it in Medit's "
                'with savemesh(Th, "name.mesh").'
            )
        if re.match(rb"\s*\(\d+\s", data):
            raise InputError("it is in Fluent's .msh format, not gmsh's. Export it as Nastran.")
        raise InputError(
            "it does not start with $MeshFormat, so it is not an MSH file of version 2 or 4. "
            "Save it from gmsh with `-format msh41`. If it is a gmsh script, name it .geo."
        )
    found: dict[str, bytes] = {}
    position = 0
    while heading := _HEADING.match(data, position):
        name, closing = heading[1].decode(), b"$End" + heading[1]
        end = data.find(closing, heading.end())
        if end < 0:
            raise InputError(f"it is truncated: there is no $End{name}. Save or copy it again.")
        if name in found and name in ("Nodes", "Elements", "Entities"):
            raise InputError(f"it has two ${name} sections. Open it in gmsh and save it again.")
        key = f"{name} {position}" if name in ("NodeData", "ElementData") else name
        found[key] = data[heading.end() : end]
        position = end + len(closing)
    if data[position:].strip(b" \t\r\n\x1a\0"):
        raise damaged(f"byte {position} should start a section")
    return found


class Stream:
    """Reads a section's numbers in order, and refuses to read past them or to leave some."""

    def __init__(self, name: str, data: bytes, byte_order: str | None, size_bytes: int) -> None:
        self.name, self.is_binary, self._position = name, byte_order is not None, 0
        self._data = data
        self._types = {"int": "i4", "size": f"i{size_bytes}", "float": "f8"}
        self._order = byte_order
        if not self.is_binary:
            self._numbers = parse_numbers(data, f"${name}")

    def dtype(self, kind: str) -> str:
        return f"{self._order}{self._types[kind]}"

    def rest(self, kind: str) -> np.ndarray:
        """Return what is left, without reading it."""
        if not self.is_binary:
            return self._numbers[self._position :]
        dtype = np.dtype(self.dtype(kind))
        count = (len(self._data) - self._position) // dtype.itemsize
        return np.frombuffer(self._data, dtype, count, self._position)

    def _take(self, kind: str, count: int) -> np.ndarray:
        rest = self.rest(kind)
        if not 0 <= count <= len(rest):
            raise damaged(f"${self.name} holds fewer numbers than it announces")
        self._position += count * (rest.itemsize if self.is_binary else 1)
        return rest[:count]

    def floats(self, count: int) -> Floats:
        return self._take("float", count).astype(np.float64)

    def integers(self, count: int, kind: str = "int") -> Indices:
        return whole(self._take(kind, count), f"${self.name}")

    def count(self, kind: str = "size") -> int:
        value = int(self.integers(1, kind)[0])
        if value < 0:
            raise damaged(f"${self.name} has a negative count")
        return value

    def count_line(self) -> int:
        """Read the count that opens a section of version 2, which is text even in binary."""
        if not self.is_binary:
            return self.count()
        line = re.match(rb"([0-9]{1,18})\r?\n", self._data)
        if not line:
            raise damaged(f"${self.name} does not start with a count")
        self._position = line.end()
        return int(line[1])

    def tagged_points(self, count: int, width: int = 3) -> tuple[Indices, Floats]:
        """Read rows of one tag and `width` coordinates, and keep the first three of those."""
        tags, rows = self.tagged_rows(count, width)
        return tags, rows[:, :3]

    def tagged_rows(self, count: int, width: int) -> tuple[Indices, Floats]:
        if self.is_binary:
            row = np.dtype([("tag", self.dtype("int")), ("x", self.dtype("float"), (width,))])
            packed = self._take("int", count * (1 + 2 * width)).view(row)
            return packed["tag"].astype(np.int64), packed["x"].astype(np.float64)
        rows = self.floats(count * (1 + width)).reshape(count, 1 + width)
        return whole(rows[:, 0], f"${self.name}"), rows[:, 1:]

    def finish(self) -> None:
        left = self._data[self._position :].strip() if self.is_binary else self.rest("float")
        if len(left):
            raise damaged(f"${self.name} holds more numbers than it announces")

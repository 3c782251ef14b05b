"""Parse VTK's XML unstructured grids.

meshio skips cells that it does not know, which would leave holes, and rejects DOLFINx's files.
"""

import base64
import functools
import lzma
import re
import zlib
from typing import Literal
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from spdefenics.domain.elements import (
    LARGEST_FILE,
    Elements,
    Note,
    StoredArray,
    damaged,
    local_order,
    parse_numbers,
    whole,
)
from spdefenics.domain.io.tags import Table, tagged_blocks
from spdefenics.domain.io.xml_tree import parse_xml, require
from spdefenics.runtime.errors import InputError

_PIXEL, _VOXEL = 8, 11  # their vertices are in Basix's order already
_SHAPES = {
    number: shape
    for shape, numbers in {
        "point": (1,),
        "interval": (3, 21, 68),
        "triangle": (5, 22, 69),
        "quadrilateral": (_PIXEL, 9, 23, 28, 70),
        "tetrahedron": (10, 24, 71),
        "hexahedron": (_VOXEL, 12, 25, 29, 72),
        "prism": (13,),
        "pyramid": (14,),
    }.items()
    for number in numbers
}


def parse_vtu(data: bytes, note: Note) -> Elements:
    appended = b""
    if opening := re.search(rb"<AppendedData[^>]{0,200}>\s*_", data):
        closing = data.rindex(b"</AppendedData>")  # raw bytes in there are not XML
        data, appended = data[: opening.end()] + data[closing:], data[opening.end() : closing]
    root = parse_xml(data)
    pieces = root.findall("UnstructuredGrid/Piece")
    if not pieces:
        raise InputError("it holds no UnstructuredGrid. Save the mesh as one.")
    read = _Arrays(root, appended).read
    points: list[np.ndarray] = []
    tables: list[Table] = []
    for piece in pieces:
        first, first_cell = sum(map(len, points)), sum(len(table.nodes) for table in tables)
        coordinates = read(require(piece, "Points/DataArray")).astype(np.float64)
        points.append(coordinates.reshape(int(piece.attrib["NumberOfPoints"]), 3))
        nodes, ends, types = (
            whole(read(require(piece, f"Cells/DataArray[@Name='{name}']")), name)
            for name in ("connectivity", "offsets", "types")
        )
        counts = np.diff(ends, prepend=0)
        if not len(ends) == len(types) == int(piece.attrib["NumberOfCells"]):
            raise damaged("it does not hold the cells that it announces")
        if (counts < 1).any() or counts.sum() != len(nodes):
            raise damaged("the cells' offsets do not fit their nodes")
        fields = {
            array.get("Name", ""): read(array)
            for array in piece.findall("CellData/DataArray")
            if array.get("NumberOfComponents", "1") == "1" and _is_numbers(array)
        }
        for number in np.unique(types).tolist():
            rows = np.flatnonzero(types == number)
            count = int(counts[rows[0]])
            if number not in _SHAPES or (counts[rows] != count).any():
                raise InputError(
                    f"it has cells of VTK's type {number} that cannot be used. "
                    "Triangulate or tetrahedralise it, with ParaView for example."
                )
            order = local_order(cell_perm_vtk, _SHAPES[number], count)
            if number in (_PIXEL, _VOXEL):
                order = np.arange(count)
            table = first + nodes[(ends[rows] - count)[:, None] + order]
            values = {name: field.reshape(len(types))[rows] for name, field in fields.items()}
            tables.append(Table(_SHAPES[number], table, first_cell + rows, values))
    elements = Elements(np.concatenate(points), tagged_blocks(tables, note))

    def stored(on: Literal["point", "cell"], name: str) -> StoredArray:
        parts = []
        for piece in pieces:
            named = {a.get("Name", ""): a for a in piece.findall(f"{on.title()}Data/DataArray")}
            shape = int(piece.attrib[f"NumberOf{on.title()}s"]), -1
            values = read(named[name])
            parts.append((values[: shape[0]] if values.dtype == bool else values).reshape(shape))
        return StoredArray(on, np.concatenate(parts))

    for on in ("cell", "point"):
        for array in pieces[0].findall(f"{on.title()}Data/DataArray"):
            if _is_numbers(array) or array.get("type") == "Bit":
                name = array.get("Name", "")
                elements.arrays[name] = functools.partial(stored, on, name)
    return elements


def _is_numbers(array: Element) -> bool:
    return array.get("type") not in ("Bit", "String", "UnicodeString", "Variant")


class _Arrays:
    """Decodes a file's DataArrays: text, base64 or raw, and compressed or not."""

    def __init__(self, root: Element, appended: bytes) -> None:
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header = self._dtype(root.get("header_type", "UInt32"))
        self._compressor = root.get("compressor")
        self._appended = memoryview(appended)
        self._is_raw = root.find("AppendedData[@encoding='raw']") is not None
        self._room = 2 * LARGEST_FILE

    def _dtype(self, name: str) -> np.dtype:
        if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", name):
            raise damaged(f"{name[:20]!r} is not a type of number")
        return np.dtype(self._order + np.dtype(name.lower()).char)

    def read(self, array: Element) -> np.ndarray:
        is_bits = array.get("type") == "Bit"
        dtype, text = self._dtype("UInt8" if is_bits else array.attrib["type"]), array.text or ""
        match array.get("format", "ascii"):
            case "ascii":
                values = parse_numbers(text.encode(), "an array")
                if is_bits:
                    return values != 0
                return values if dtype.kind == "f" else whole(values, "an array")
            case "binary":
                payload = self._payload(memoryview("".join(text.split()).encode()), False)
            case _:
                offset = int(array.attrib["offset"])
                payload = self._payload(self._appended[offset:], self._is_raw)
        values = np.frombuffer(payload, dtype)
        return np.unpackbits(values.view(np.uint8)).astype(bool) if is_bits else values

    def _payload(self, source: memoryview, is_raw: bool) -> bytes:
        def take(start: int, size: int) -> tuple[bytes, int]:
            end = start + (size if is_raw else -(-size // 3) * 4)
            data = bytes(source[start:end]) if is_raw else _base64(source[start:end])
            if len(data) < size:
                raise damaged("an array is shorter than it announces")
            return data[:size], end

        word = self._header.itemsize
        first, end = take(0, word)
        count = int(np.frombuffer(first, self._header)[0])
        if not self._compressor:
            # Writers encode the size either by itself, and so with padding, or with the data.
            if not is_raw and len(_base64(source[:end])) == word:
                return take(end, count)[0]
            return take(0, word + count)[0][word:]
        header, end = take(0, (3 + count) * word)
        _, full, last, *sizes = np.frombuffer(header, self._header).tolist()
        self._room -= full * max(count - 1, 0) + (last or full)
        if self._room < 0:
            raise InputError(f"it unpacks to over {2 * LARGEST_FILE / 1e9:g} GB. Coarsen the mesh.")
        packed, start, blocks = take(end, sum(sizes))[0], 0, []
        for index, size in enumerate(sizes, 1):
            expected = last if last and index == count else full
            blocks.append(self._unpack(packed[start : start + size], expected))
            start += size
        return b"".join(blocks)

    def _unpack(self, block: bytes, size: int) -> bytes:
        if self._compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise InputError(
                f"it is packed by {self._compressor}. Save it with ZLib, LZMA or none."
            )
        unpacker = zlib.decompressobj() if "ZLib" in self._compressor else lzma.LZMADecompressor()
        try:
            data = unpacker.decompress(block, size + 1)
        except (zlib.error, lzma.LZMAError):
            raise damaged("a compressed array cannot be unpacked") from None
        if len(data) != size or not unpacker.eof:
            raise damaged("a compressed array has the wrong length")
        return data


def _base64(text: memoryview) -> bytes:
    return base64.b64decode(text, validate=True)

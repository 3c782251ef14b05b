"""Fields as files that ParaView opens: a .vtu for each time, listed in a .pvd."""

import base64
import functools
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import dolfinx.plot
import numpy as np
from numpy.typing import NDArray

from spdefenics.results.field_space import Array, FieldSpace
from spdefenics.results.manifest import FRAMES
from spdefenics.results.tables import printable
from spdefenics.runtime.files import Writer

# More readers know VTK's fixed quadratic cells than its Lagrange cells of any order.
_QUADRATIC_TYPES = {68: 21, 69: 22, 70: 28, 71: 24, 72: 29}
_TYPE_NAMES = {"f": "Float", "i": "Int", "u": "UInt"}
_BLOCK = 2**24


def writers(
    fields: Callable[[], FieldSpace], times: Sequence[float], values: Mapping[str, Array]
) -> dict[str, Writer]:
    """Return a writer for each file. `values` holds arrays [time, dof] by name."""
    grid = functools.cache(lambda: _grid(fields()))

    def write_frame(index: int, path: Path) -> None:
        sizes, parts = grid()
        root = Element(
            "VTKFile",
            type="UnstructuredGrid",
            version="1.0",
            byte_order="LittleEndian",
            header_type="UInt64",
            compressor="vtkZLibDataCompressor",
        )
        piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", sizes)
        piece.extend(parts)
        point_data = SubElement(piece, "PointData", Scalars=printable(next(iter(values))))
        point_data.extend(
            [_array(name, fields().displayed(v[index])) for name, v in values.items()]
        )
        _write(root, path)

    def write_list(path: Path) -> None:
        root = Element("VTKFile", type="Collection", version="1.0")
        collection = SubElement(root, "Collection")
        for name, time in zip(frames, times, strict=True):
            SubElement(collection, "DataSet", timestep=repr(float(time)), file=name)
        _write(root, path)

    frames = {
        f"{FRAMES}/fields_{index:04d}.vtu": functools.partial(write_frame, index)
        for index in range(len(times))
    }
    return {"fields.pvd": write_list, **frames}


def _grid(fields: FieldSpace) -> tuple[dict[str, str], list[Element]]:
    topology, types, coordinates = dolfinx.plot.vtk_mesh(fields.display_space)  # type: ignore[arg-type]
    nodes = topology.reshape(len(types), -1)[:, 1:]
    kind = _QUADRATIC_TYPES.get(types[0], types[0])
    points, cells = Element("Points"), Element("Cells")
    points.append(_array("points", coordinates))
    cells.append(_array("connectivity", nodes.ravel()))
    cells.append(_array("offsets", nodes.shape[1] * np.arange(1, len(nodes) + 1)))
    cells.append(_array("types", np.full(len(nodes), kind, dtype=np.uint8)))
    sizes = {"NumberOfPoints": str(len(coordinates)), "NumberOfCells": str(len(nodes))}
    return sizes, [points, cells]


def _array(name: str, values: NDArray[Any]) -> Element:
    raw = values.astype(values.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(raw[start : start + _BLOCK], 1) for start in range(0, len(raw), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(raw) % _BLOCK, *map(len, blocks)], dtype="<u8")
    kind = f"{_TYPE_NAMES[values.dtype.kind]}{8 * values.itemsize}"
    element = Element("DataArray", type=kind, Name=printable(name), format="binary")
    if values.ndim == 2:
        element.set("NumberOfComponents", str(values.shape[1]))
    element.text = (
        base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))
    ).decode()
    return element


def _write(root: Element, path: Path) -> None:
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)

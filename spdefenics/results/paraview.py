"""Fields as files that ParaView opens: a .vtu for each time, listed in a .pvd."""

import functools
import html
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import dolfinx.plot

from spdefenics.results.field_space import Array, FieldSpace
from spdefenics.results.tables import printable
from spdefenics.runtime.files import Writer

FILE_NAMES = ("fields.pvd", "paraview/fields_*.vtu")
# Cell types by dimension and nodes. More programs read these than VTK's Lagrange cells.
_CELL_TYPES = {
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 6: "triangle6", 4: "quad", 9: "quad9"},
    3: {4: "tetra", 10: "tetra10", 8: "hexahedron", 27: "hexahedron27"},
}


def writers(
    fields: Callable[[], FieldSpace], times: Sequence[float], values: Mapping[str, Array]
) -> dict[str, Writer]:
    """Return a writer for each file. `values` holds arrays [time, dof] by name."""
    grid = functools.cache(lambda: _grid(fields()))

    def write_frame(index: int, path: Path) -> None:
        import meshio

        arrays = {_escaped(name): fields().displayed(values[name][index]) for name in values}
        meshio.write_points_cells(path, *grid(), point_data=arrays, file_format="vtu")

    def write_list(path: Path) -> None:
        root = Element("VTKFile", type="Collection", version="1.0")
        collection = SubElement(root, "Collection")
        for name, time in zip(frames, times, strict=True):
            SubElement(collection, "DataSet", timestep=repr(float(time)), file=name)
        indent(root)
        ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)

    frames = {
        f"paraview/fields_{index:04d}.vtu": functools.partial(write_frame, index)
        for index in range(len(times))
    }
    return {"fields.pvd": write_list, **frames}


def _grid(fields: FieldSpace) -> tuple[Any, dict[str, Any]]:
    topology, types, points = dolfinx.plot.vtk_mesh(fields.display_space)  # type: ignore[arg-type]
    nodes = topology.reshape(len(types), -1)[:, 1:]
    return points, {_CELL_TYPES[fields.domain.dim][nodes.shape[1]]: nodes}


def _escaped(name: str) -> str:
    """meshio puts a name into its XML as it is, and in the locale's encoding."""
    return html.escape(printable(name)).encode("ascii", "xmlcharrefreplace").decode()

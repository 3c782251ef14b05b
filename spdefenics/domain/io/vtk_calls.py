"""All that is asked of VTK. `read` runs in a process of its own."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from spdefenics.domain.io.cell_data import tag_by_cell_data
from spdefenics.domain.io.cell_types import VOXEL_ORDER, VTK_SHAPES
from spdefenics.domain.io.elements import Elements, StoredArray
from spdefenics.domain.io.isolation import private_copy
from spdefenics.domain.io.parsing import LARGEST_FILE, damaged
from spdefenics.runtime.errors import InputError

_EMPTY, _PIXEL, _VOXEL = 0, 8, 11
_COMPOUNDS = (2, 4, 6, 7)  # poly-vertices, poly-lines, triangle strips and polygons
_HIDDEN = 32  # the bit of a blanked cell


def read(suffix: str, content: bytes) -> Elements:
    name = private_copy(suffix, content, 2 * LARGEST_FILE)  # VTK unpacks its arrays
    data = _output(_reader(name))
    if data is None or not data.IsA("vtkDataSet") or not data.GetNumberOfCells():
        raise InputError("it holds no cells. Save the mesh in it, as one data set.")
    if suffix == ".vtu":
        _require_no_more_cells(name, content)
    grid, had_polygons = _without_compounds(data)
    points = _numbers(grid.GetPoints().GetData()).astype(np.float64)
    elements = Elements(points, np.arange(len(points)))
    if had_polygons:
        elements.warnings.append("Its polygons were split into triangles.")
    is_surface = suffix in (".obj", ".off", ".ply")  # their arrays are colours and normals
    cell_data = {} if is_surface else _arrays(grid.GetCellData())
    for key, values in cell_data.items():
        elements.arrays[key] = StoredArray("cell", values, np.arange(len(values)))
    for key, values in {} if is_surface else _arrays(grid.GetPointData()).items():
        elements.arrays[key] = StoredArray("point", values, np.arange(len(values)))

    # The fingerprints in stored runs depend on this rounding of a legacy image's points, and on
    # this mirrored order of a legacy prism's.
    order = {"prism": [0, 2, 1, 3, 5, 4]} if suffix == ".vtk" else {}
    if suffix == ".vtk" and data.IsA("vtkImageData") and data.GetDirectionMatrix().IsIdentity():
        axes = map(np.linspace, points[0], points[-1], data.GetDimensions())
        elements.points = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(3, -1, order="F").T

    types, offsets, nodes = _cells(grid)
    if "vtkGhostType" in cell_data:
        types = np.where(cell_data["vtkGhostType"] & _HIDDEN, _EMPTY, types)
    for code in np.setdiff1d(types, [_EMPTY]).tolist():
        rows = np.flatnonzero(types == code)
        counts = np.diff(offsets)[rows]
        if code not in VTK_SHAPES or (counts != counts[0]).any():
            raise InputError(
                f"it has cells of VTK's type {code} that cannot be used. "
                "Triangulate or tetrahedralise it, with ParaView for example."
            )
        table = nodes[offsets[rows, None] + np.arange(counts[0])]
        elements.add(
            VTK_SHAPES[code], table, rows, VOXEL_ORDER if code in (_PIXEL, _VOXEL) else order
        )
    scalars = {key: values for key, values in cell_data.items() if values.ndim == 1}
    by_block = [{key: scalars[key][block.labels] for key in scalars} for block in elements.blocks]
    tag_by_cell_data(elements, by_block)
    return elements


def _reader(name: str) -> Any:
    from vtkmodules import vtkIOGeometry, vtkIOLegacy, vtkIOPLY, vtkIOXML

    reader: Any = {
        "mesh.vtk": vtkIOLegacy.vtkDataSetReader,
        "mesh.ply": vtkIOPLY.vtkPLYReader,
        "mesh.obj": vtkIOGeometry.vtkOBJReader,
        "mesh.off": vtkIOGeometry.vtkOFFReader,
    }.get(name, vtkIOXML.vtkXMLGenericDataObjectReader)()
    if name == "mesh.vtk":
        for kind in "Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields":
            getattr(reader, f"ReadAll{kind}On")()
    elif name == "mesh.ply":
        reader.SetDuplicatePointsForFaceTexture(False)
    reader.SetFileName(name)
    return reader


def _output(algorithm: Any, data: Any = None) -> Any:
    """Run a reader or a filter. After a mere warning, too, VTK may have left something out."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    vtkOutputWindow.SetInstance(messages := vtkStringOutputWindow())
    if data is not None:
        algorithm.SetInputData(data)
    algorithm.Update()
    if printed := messages.GetOutput().strip():
        first = printed.split("\n\n")[0].split("\n", 1)[-1]  # less the line of VTK's source
        raise ValueError(re.sub(r"^vtk\w+ \(\w+\): ", "", first))
    return algorithm.GetOutputDataObject(0)


def _require_no_more_cells(name: str, content: bytes) -> None:
    """VTK stops at the announced number of cells. So asking for one more must fail."""
    count = rb"(NumberOfCells\s*=\s*.)\s*(\d+)"
    Path(name).write_bytes(re.sub(count, lambda old: old[1] + b"%d" % (int(old[2]) + 1), content))
    try:
        _output(_reader(name))
    except ValueError:
        return
    raise damaged("it holds more cells than it announces")


def _without_compounds(data: Any) -> tuple[Any, bool]:
    """Return an unstructured grid of simple cells, and whether polygons or strips were split."""
    from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkTriangleFilter

    if data.IsA("vtkUnstructuredGrid"):
        return data, False
    append = vtkAppendFilter()
    append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
    types, offsets, _ = _cells(grid := _output(append, data))
    if not data.IsA("vtkPolyData") or not np.isin(types, _COMPOUNDS).any():
        return grid, False
    corners = np.select([types < 3, types < 5], [1, 2], 3)
    expected, had_polygons = (np.diff(offsets) - corners + 1).sum(), bool((types > 5).any())
    grid = _output(append, _output(vtkTriangleFilter(), data))
    if grid.GetNumberOfCells() != expected:
        raise damaged("a polygon cannot be split into triangles")
    return grid, had_polygons


def _cells(grid: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cell's type, where its nodes start, and all the nodes."""
    types = _numbers(getattr(grid, "GetCellTypesArray", grid.GetCellTypes)())  # renamed in VTK 9.6
    offsets = _numbers(grid.GetCells().GetOffsetsArray())
    nodes = _numbers(grid.GetCells().GetConnectivityArray())
    if len(offsets) != len(types) + 1 or (np.diff(offsets) < 0).any() or offsets[-1] != len(nodes):
        raise damaged("the cells' offsets do not fit their nodes")
    return types, offsets, nodes


def _arrays(data: Any) -> dict[str, np.ndarray]:
    numeric = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return {array.GetName(): _numbers(array) for array in numeric}


def _numbers(array: Any) -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkDoubleArray

    if array.IsA("vtkBitArray"):
        bits, array = array, vtkDoubleArray()
        array.DeepCopy(bits)
    return vtk_to_numpy(array)

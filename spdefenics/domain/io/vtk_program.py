"""The program that has VTK read a file. Its arguments are SOURCE ANSWER."""

import os
import pickle
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkDoubleArray, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkTriangleFilter

_COMPOUNDS = (2, 4, 6, 7)  # poly-vertices, poly-lines, triangle strips and polygons


def reader_for(suffix: str) -> Any:
    if suffix == ".vtk":
        from vtkmodules.vtkIOLegacy import vtkDataSetReader

        reader: Any = vtkDataSetReader()
        for kind in "Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields":
            getattr(reader, f"ReadAll{kind}On")()
    elif suffix == ".ply":
        from vtkmodules.vtkIOPLY import vtkPLYReader

        reader = vtkPLYReader()
        reader.SetDuplicatePointsForFaceTexture(False)
    elif suffix in (".obj", ".off"):
        from vtkmodules.vtkIOGeometry import vtkOBJReader, vtkOFFReader

        reader = vtkOBJReader() if suffix == ".obj" else vtkOFFReader()
    else:
        from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

        reader = vtkXMLGenericDataObjectReader()
    return reader


def output(algorithm: Any, data: Any = None) -> Any:
    """Run a reader or a filter. After a mere warning, too, VTK may have left something out."""
    if data is not None:
        algorithm.SetInputData(data)
    algorithm.Update()
    if said := messages.GetOutput().strip():
        first = said.split("\n\n")[0].split("\n", 1)[-1]  # less the line of VTK's source
        sys.exit(" ".join(re.sub(r"^vtk\w+ \(\w+\): ", "", first).split())[:200])
    return algorithm.GetOutputDataObject(0)


def unstructured(data: Any) -> Any:
    if data.IsA("vtkUnstructuredGrid"):
        return data
    append = vtkAppendFilter()
    append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
    return output(append, data)


def cells(grid: Any) -> dict[str, Any]:
    listed = grid.GetCells()
    types = getattr(grid, "GetCellTypesArray", grid.GetCellTypes)  # renamed in VTK 9.6
    return {
        "types": vtk_to_numpy(types()),
        "offsets": vtk_to_numpy(listed.GetOffsetsArray()),
        "nodes": vtk_to_numpy(listed.GetConnectivityArray()),
    }


def arrays(data: Any) -> dict[str, np.ndarray]:
    found = {}
    for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
        numbers = array
        if array.IsA("vtkBitArray"):
            (numbers := vtkDoubleArray()).DeepCopy(array)
        found[array.GetName()] = vtk_to_numpy(numbers)
    return found


def require_no_more_cells(path: Path) -> None:
    """VTK stops at the announced number of cells. So asking for one more must fail."""
    count = rb"(NumberOfCells\s*=\s*.)\s*(\d+)"
    path.write_bytes(
        re.sub(count, lambda old: old[1] + b"%d" % (int(old[2]) + 1), path.read_bytes())
    )
    reader = reader_for(".vtu")
    reader.SetFileName(str(path))
    reader.Update()
    if not messages.GetOutput():
        sys.exit("it holds more cells than it announces")


def read(source: Path) -> dict[str, Any]:
    os.chdir(source.parent)  # so that VTK's messages do not name a temporary folder
    reader = reader_for(source.suffix)
    reader.SetFileName(str(source := source.rename("mesh" + source.suffix)))
    data = output(reader)
    if data is None or not data.IsA("vtkDataSet") or not data.GetNumberOfCells():
        return {}
    grid, is_split = unstructured(data), False
    listed = cells(grid)
    if data.IsA("vtkPolyData") and np.isin(listed["types"], _COMPOUNDS).any():
        corners = np.select([listed["types"] < 3, listed["types"] < 5], [1, 2], 3)
        expected = (np.diff(listed["offsets"]) - corners + 1).sum()
        is_split = bool((listed["types"] > 5).any())
        grid = unstructured(output(vtkTriangleFilter(), data))
        if grid.GetNumberOfCells() != expected:
            sys.exit("a polygon cannot be split into triangles")
    if source.suffix == ".vtu":
        require_no_more_cells(source)
    is_upright_image = data.IsA("vtkImageData") and data.GetDirectionMatrix().IsIdentity()
    return cells(grid) | {
        "points": vtk_to_numpy(grid.GetPoints().GetData()),
        "point": arrays(grid.GetPointData()),
        "cell": arrays(grid.GetCellData()),
        "is_split": is_split,
        "image": data.GetDimensions() if is_upright_image else None,
    }


if __name__ == "__main__":
    vtkOutputWindow.SetInstance(messages := vtkStringOutputWindow())
    Path(sys.argv[2]).write_bytes(pickle.dumps(read(Path(sys.argv[1]))))

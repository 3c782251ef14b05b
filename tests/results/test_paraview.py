from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from spdefenics.results.simulation import Simulation

SHAPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "curved"]


def test_frames_are_listed_by_time_and_names_stay_text(simulation, tmp_path):
    name = 'a<b & "c" é'
    Simulation(simulation().data.assign_coords(event=[name])).save(tmp_path)
    frames = ElementTree.parse(tmp_path / "fields.pvd").findall(".//DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [1, 2]
    for time, frame in enumerate(frames, 1):
        mesh = meshio.read(tmp_path / frame.get("file"))
        assert mesh.point_data["mean_u"] == pytest.approx(time * (1 + mesh.points @ [1, 2, 3]))
        assert mesh.point_data[f"probability_{name}"] == pytest.approx(mesh.points[:, 0])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_vtk_itself_maps_each_cell_as_dolfinx_does(simulation, unit, tmp_path, shape, degree):
    readers = pytest.importorskip("vtkmodules.vtkIOXML")
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import reference

    result = simulation(unit(shape), degree=degree, field=lambda x: np.exp(x[0] - x[1] * x[2]))
    result.save(tmp_path)
    reader = readers.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "paraview" / "fields_0001.vtu"))
    reader.Update()
    grid, mesh, mean = reader.GetOutput(), result.domain.mesh, result.mean()
    values = vtk_to_numpy(grid.GetPointData().GetArray("mean_u"))
    assert grid.GetNumberOfCells() == result.domain.cells
    inside = np.array([0.13, 0.29, 0.41])
    for index in range(result.domain.cells):
        cell = grid.GetCell(index)
        point, weights = np.zeros(3), np.zeros(cell.GetNumberOfPoints())
        cell.EvaluateLocation(reference(0), inside, point, weights)
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][index]]
        mapped = mesh.geometry.cmaps[0].push_forward(inside[None, : result.domain.dim], nodes)
        assert point == pytest.approx(mapped[0])
        own = values[[cell.GetPointId(node) for node in range(len(weights))]]
        assert weights @ own == pytest.approx(mean.eval(point, [index])[0], rel=1e-5)

"""VTK's formats as VTK writes them, and surfaces as modelling programs do."""

import locale

import meshio
import numpy as np
import pytest
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import VTK_ID_TYPE, VTK_UNSIGNED_CHAR
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
from vtkmodules.vtkIOLegacy import vtkDataSetWriter
from vtkmodules.vtkIOXML import vtkXMLDataSetWriter

from spdefenics import Domain, InputError

pytestmark = pytest.mark.usefixtures("quick_readers")


@pytest.fixture(autouse=True)
def kept_locale():
    """VTK's legacy writer leaves the process in the C locale, where later tests read ASCII."""
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)


@pytest.mark.parametrize(
    ("suffix", "conversion"), [("vti", None), ("vtu", vtkAppendFilter), ("vtp", vtkGeometryFilter)]
)
@pytest.mark.parametrize(
    ("version", "is_binary", "integer"),
    [(42, 0, VTK_ID_TYPE), (51, 1, VTK_UNSIGNED_CHAR), (None, 1, VTK_ID_TYPE)],
)
def test_data_sets_keep_their_tags_and_arrays(
    tmp_path, midpoints, suffix, conversion, version, is_binary, integer
):
    data = vtkImageData()
    data.SetDimensions(3, 2, 1)
    data.SetSpacing(0.5, 3, 1)
    for name, values, kind in ("MaterialID", [4, 5], integer), ("k", [0.25, 8.0], None):
        array = numpy_to_vtk(values, deep=True, array_type=kind)
        array.SetName(name)
        data.GetCellData().AddArray(array)
    if conversion:
        converter = conversion()
        converter.SetInputData(data)
        converter.Update()
        data = converter.GetOutput()
    if version:
        writer, suffix = vtkDataSetWriter(), "vtk"
        writer.SetFileVersion(version)
        writer.SetFileType(1 + is_binary)
    else:
        writer = vtkXMLDataSetWriter()
        writer.SetCompressorTypeToLZ4()
    writer.SetInputData(data)
    writer.SetFileName(str(path := tmp_path / f"a.{suffix}"))
    writer.Write()
    plate = Domain(path)
    assert (plate.cells, plate.volume) == (2, pytest.approx(3))
    assert midpoints(plate, plate.region(5)).tolist() == [[0.75, 1.5]]
    assert plate.read_array("k").x.array[plate.region(5)] == 8


# A unit square, and a triangle on its right side.
POINTS = "0 0 0\n1 0 0\n1 1 0\n0 1 0\n2 0.5 0\n"
VERTICES = "".join(f"v {line}\n" for line in POINTS.splitlines())
LEGACY = f"# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nPOINTS 5 float\n{POINTS}"
PLY = """ply
format ascii 1.0
element vertex 5
property double x
property double y
property double z
element face 3
property list uchar uint vertex_indices
%send_header
"""
TRIANGLES = "3 0 1 2\n3 0 2 3\n3 1 4 2\n"
FACET = "facet normal 0 0 1\n outer loop\n" + "  vertex %s\n" * 3 + " endloop\nendfacet\n"
FACETS = [
    FACET % tuple(POINTS.splitlines()[int(node)] for node in nodes)
    for nodes in ("012", "023", "142")
]
STL = f"solid a\n{FACETS[0]}endsolid\nsolid b\n{FACETS[1]}{FACETS[2]}endsolid b\n"
SURFACES = {
    "normals.obj": f"mtllib a.mtl\no Plane\n{VERTICES}vn 0 0 1\nvn 0 .1 1\nusemtl a\ns off\n"
    "f 1//1 2//1 3//1\nf 1//2 3//2 4//2\ng tip\nf -4//1 -1//1 \\\n -3//1",
    "textured.obj": VERTICES + "vt 0 0\n" * 9 + "f 1/1 2/2 3/3\nf 1/4 3/5 4/6\nf 2/7 5/8 3/9\n",
    "weighted.obj": VERTICES.replace(" 0\n", " 0 1\n") + "f 1 2 3\nf 1 3 4\nf 2 5 3\n",
    "polygon.obj": VERTICES + "f 1 2 5 3 4\n",
    "polygon.off": f"OFF 5 1 0\n{POINTS}5 0 1 4 2 3\n",
    "coloured.off": "COFF\n# a remark\n5 3 0\n" + (POINTS + TRIANGLES).replace("\n", " 9 9 9 9\n"),
    "crlf.ply": (PLY % "" + POINTS + TRIANGLES).replace("\n", "\r\n"),
    "textured.ply": PLY % "property list uchar float texcoord\n"
    + POINTS
    + TRIANGLES.replace("\n", " 6 0 0 1 0 1 1\n"),
    "polygon strip.vtk": LEGACY + "TRIANGLE_STRIPS 1 6\n5 0 3 1 2 4\n",
    "solids.stl": STL,
    "capitals.stl": STL.upper().replace("\n", "\r\n\r\n"),
}


@pytest.mark.parametrize("name", SURFACES)
def test_surfaces_are_whole_and_have_no_cracks(load_text, name):
    sheet, notes = load_text(name, SURFACES[name])
    assert (sheet.cells, sheet.volume, len(sheet.exterior_facets)) == (3, pytest.approx(1.5), 5)
    assert not sheet.region_names
    assert ["split" in note for note in notes] == [True] * name.startswith("polygon")


@pytest.mark.parametrize("suffix", ["stl", "obj", "off"])
def test_text_keeps_all_its_digits(tmp_path, suffix):
    points = np.array([[0, 0, 0], [0.1, 0, 0], [0, 1, 0]]) + np.array([500_000.01, 0, 0])
    meshio.write(path := tmp_path / f"a.{suffix}", meshio.Mesh(points, {"triangle": [[0, 1, 2]]}))
    assert sorted(Domain(path).to_arrays()["points"].tolist()) == sorted(points[:, :2].tolist())


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.ply", {}), ("a.ply", {"binary": False}), ("a.stl", {"binary": True}), ("a.vtk", {})],
)
def test_a_truncated_file_is_refused_without_noise(tmp_path, load_text, capfd, name, options):
    points, cells = np.loadtxt(POINTS.splitlines()), np.loadtxt(TRIANGLES.splitlines(), np.int32)
    meshio.write(tmp_path / name, meshio.Mesh(points, {"triangle": cells[:, 1:]}), **options)
    data = (tmp_path / name).read_bytes()
    capfd.readouterr()
    assert load_text(name, data)[0].volume == pytest.approx(1.5)
    for lost in 2, 5, 8, 13, 26, 50:
        with pytest.raises(InputError):
            load_text(name, data[:-lost])
    assert capfd.readouterr() == ("", "")


def test_blanked_cells_are_left_out(load_text):
    ghosts = "CELL_DATA 3\nFIELD f 1\nvtkGhostType 1 3 unsigned_char\n0 0 32\n"
    assert load_text("a.vtk", f"{LEGACY}POLYGONS 3 12\n{TRIANGLES}{ghosts}")[0].volume == 1


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.obj", VERTICES + "f 1 2 3\ncstype bspline\n", "'cstype'"),
        ("a.obj", VERTICES + "f 1 2 9\n", "not listed"),
        ("a.off", f"OFF\n5 2 0\n{POINTS}{TRIANGLES}", "more lines"),
        ("a.off", f"OFF\n5 4 0\n{POINTS}{TRIANGLES}", "damaged"),
        ("a.stl", STL.replace("vertex 2", "vertex x"), "whole facets"),
        ("a.stl", STL.removesuffix("endsolid b\n"), "whole facets"),
        ("a.vtk", LEGACY, "no cells"),
        ("a.ply", PLY % "" + POINTS.replace(" 0\n", " 5000\n") + TRIANGLES, "single precision"),
    ],
    ids=lambda value: value[:20],
)
def test_what_would_be_misread_is_refused(load_text, name, text, cause):
    with pytest.raises(InputError, match=cause):
        load_text(name, text)


def test_cells_beyond_the_announced_number_are_missed(tmp_path, load_text):
    points, cells = np.loadtxt(POINTS.splitlines()), np.loadtxt(TRIANGLES.splitlines(), int)
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, {"triangle": cells[:, 1:]}))
    with pytest.raises(InputError, match="more cells"):
        load_text("a.vtu", (tmp_path / "a.vtu").read_text().replace('Cells="3"', 'Cells="2"'))

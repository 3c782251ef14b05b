"""The formats of other programs, and the arrays that files store."""

import base64
import re
from pathlib import Path

import dolfinx
import h5py
import meshio
import numpy as np
import pytest

import spdefenics as spde
from spdefenics import Domain, InputError, StudyWarning

pytestmark = pytest.mark.usefixtures("quick_readers")

PUBLIC = Path(__file__).parents[3] / "shared" / "meshes" / "formats"
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = [[0, 1, 2], [0, 2, 3]]
CUBE = np.vstack([SQUARE, SQUARE + np.array([0, 0, 1])])


def written(path, text, encoding="utf-8"):
    path.write_text(text, encoding=encoding)
    return path


def centres(domain, facets):
    mesh = domain.mesh
    return dolfinx.mesh.compute_midpoints(mesh, domain.dim - 1, facets)[:, : domain.ambient_dim]


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public meshes are not here")
@pytest.mark.parametrize(
    ("name", "cells", "volume", "regions", "boundaries"),
    [
        ("abaqus_tet.inp", 14, 0.66667, {"MAT1", "MAT2", "EB1"}, {"NS1"}),
        ("helmholtz_apartment.vtk", 752, 32.566, 3, None),
        ("cylinder.mesh", 1348, 1.2246e-4, 1, None),
        ("Mesh_1.med", 603, 2e4, {"left_volume", "right_volume"}, {"left_boundary"}),
        ("ad_20.xml", 954, 0.9, 0, None),
        ("drum1_mesh.e", 536, 14, 1, None),
        ("block.msh", 13, 2100, {"Base"}, {"BoundaryXMin"}),
        ("cylinder.step", 460, 36193, {"Part 1"}, {"1", "2", "3"}),
        ("elder.xdmf", 8192, 45000, 0, None),
        ("periodic-square.msh", 16, 1, 1, None),
        ("cube.bdf", 26, 26 / 27, {"1"}, None),
        ("beam-tet.vtk", 48, 8, {"1", "2"}, None),
        ("brick.e", 140, 1, 1, {"Sideset_A", "Sideset_B"}),
        ("2D_single_fracture_HT_2D_single_fracture.xdmf", 162, 200, 0, None),
        ("sphere.ply", 1280, 12.5065, 0, None),
        ("ballA.off", 3796, 605.909, 0, None),
    ],
)
def test_public_files(name, cells, volume, regions, boundaries, load_quietly):
    domain, _ = load_quietly(PUBLIC / name)
    assert (domain.cells, domain.volume) == (cells, pytest.approx(volume, rel=1e-4))
    assert regions in (len(domain.region_names), set(domain.region_names))
    assert set(domain.boundary_names) >= (boundaries or set())


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public meshes are not here")
def test_freefems_own_file_is_refused_by_name():
    with pytest.raises(InputError, match="FreeFEM"):
        Domain(PUBLIC / "aile.msh")


@pytest.mark.parametrize("suffix", ["vtk", "inp", "bdf", "mesh", "med"])
@pytest.mark.parametrize(("dim", "order"), [(2, 1), (3, 1), (2, 2), (3, 2)])
def test_files_from_gmsh_keep_their_shape_and_groups(suffix, dim, order, tmp_path, own_gmsh):
    if (suffix, order) == ("mesh", 2):
        pytest.skip("only Medit's first-order elements are read")
    with own_gmsh() as gmsh:
        occ = gmsh.model.occ
        occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [1], 5, "body")
        gmsh.model.addPhysicalGroup(dim - 1, [1], 7, "wall")
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.8)
        gmsh.option.setNumber("Mesh.ElementOrder", order)
        gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(tmp_path / "a.msh"))
        gmsh.write(str(tmp_path / f"a.{suffix}"))
    original, domain = Domain(tmp_path / "a.msh"), Domain(tmp_path / f"a.{suffix}")
    body, wall = ("body", "wall") if suffix in ("inp", "med") else (5, 7)
    assert domain.volume == pytest.approx(original.volume, rel=1e-4)
    assert len(domain.region(body)) == original.cells
    assert len(domain.boundary(wall)) == len(original.boundary("wall"))


@pytest.mark.parametrize("suffix", ["inp", "bdf", "med", "vtk"])
@pytest.mark.parametrize("is_incomplete", [0, 1])
def test_curved_hexahedra_from_gmsh(suffix, is_incomplete, tmp_path, own_gmsh):
    (tmp_path / "a.geo").write_text(
        "Point(1) = {1, 0, 0}; Extrude {1, 0, 0} { Point{1}; Layers{1}; }"
        "Extrude {{0, 0, 1}, {0, 0, 0}, 1} { Curve{1}; Layers{2}; Recombine; }"
        "Extrude {0, 0, 1} { Surface{5}; Layers{1}; Recombine; }"
        'Physical Volume("arch", 5) = {1}; Mesh.ElementOrder = 2; Mesh.BdfFieldFormat = 2;'
        f"Mesh.SecondOrderIncomplete = {is_incomplete}; Mesh.SaveElementTagType = 2;\n"
    )
    with own_gmsh() as gmsh:
        gmsh.open(str(tmp_path / "a.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / f"a.{suffix}"))
    arch = Domain(tmp_path / f"a.{suffix}")
    # Each cell's arcs are parabolas through three points of the circle.
    sector = np.sin(0.5) / 2 + 4 / 3 * np.sin(0.25) * (1 - np.cos(0.25))
    assert (arch.cells, arch.volume) == (2, pytest.approx(2 * (2**2 - 1) * sector))
    assert arch.region_names[-1] in ("arch", "5")


def test_med_is_used_whole_or_not_at_all(tmp_path, load_quietly):
    meshio.write(path := tmp_path / "a.med", meshio.Mesh(SQUARE, {"triangle": HALVES}))
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        for top in "ENS_MAA", "FAS":
            file.copy(f"{top}/mesh", f"{top}/other")
    with pytest.raises(InputError, match="meshes 'mesh' and 'other'"):
        Domain(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        step.create_group("MAI/POG")
    with pytest.raises(InputError, match="type POG"):
        Domain(path)
    mesh = meshio.Mesh(SQUARE, {"triangle": HALVES}, {"point_tags": [1, 1, 0, 0]})
    mesh.point_tags = {1: ["floor"]}
    meshio.write(path, mesh)
    assert "groups of nodes are not used" in load_quietly(path)[1][0]


MEDIT = "MeshVersionFormatted 1\nDimension\n2\nVertices 3\n0 0 1\n1 0 1\n0 .1 1\nEdges\n1\n1 2 7\n"
MEDIT += "%s\nTriangles\n1\n1 2 3 4\nEnd\n"


@pytest.mark.parametrize(
    "hint",
    [
        "RequiredEdges\n1\n1",
        "SubDomainFromGeom\n1\n2 1 1 0",
        'Geometry\n"Th.mesh.gmsh"\nVertexOnGeometricEdge 1\n1 1 1E-1  # From FreeFEM',
    ],
)
def test_medits_hints_for_a_remesher_are_passed_over(load_text, hint):
    corner, _ = load_text("a.mesh", MEDIT % hint)
    assert corner.volume == pytest.approx(0.05, rel=1e-14)
    assert (corner.region_names, corner.boundary_names) == (("4",), ("7",))


@pytest.mark.parametrize("integer", [np.int32, np.int64])
def test_binary_medit(tmp_path, integer):
    cells, references = {"triangle": integer(HALVES)}, {"medit:ref": [integer([3, 4])]}
    for name in "a.mesh", "a.meshb":
        meshio.write(tmp_path / name, meshio.Mesh(SQUARE, cells, cell_data=references))
    square = Domain(path := tmp_path / "a.meshb")
    assert square.region_names == ("3", "4")
    assert square.fingerprint == Domain(tmp_path / "a.mesh").fingerprint
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged"):
        Domain(path)


ABAQUS = """*Heading
** 20 °C
*Part, name=Part-1
*Node
1, 0., 0., 0.
2, 1., 0., 0.
3, 1., 1., 0.
4, 0., 1., 0.
*Node, nset=lid
15, 0., 0., 1.
16, 1., 0., 1.
17, 1., 1., 1.
18, 0., 1., 1.
*Element, type=T3D2
3, 1, 2
*Element, type=dc3d8, elset=Stahl
7, 1, 2, 3, 4,
15, 16, 17, 18
*End Part
*Assembly, name=Assembly
*Instance, name=Part-1-1, part=Part-1
*End Instance
*Elset, elset=_all, internal, instance=Part-1-1, generate
7, 7, 1
*Elset, elset="Größe 2"
STAHL, _all
"""
ABAQUS += "".join(f"*Surface, type=ELEMENT, name=S{i}\n_all, S{i}\n" for i in range(1, 7))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_abaqus_as_its_own_program_writes_it(tmp_path, encoding):
    cube = Domain(written(tmp_path / "a.inp", ABAQUS, encoding))
    assert (cube.volume, cube.region_names) == (pytest.approx(1), ("Stahl", "Größe 2"))
    faces = np.vstack([centres(cube, cube.boundary(f"S{i}")) for i in range(1, 7)])
    assert (2 * faces - 1).tolist() == [
        [0, 0, -1], [0, 0, 1], [0, -1, 0], [1, 0, 0], [0, 1, 0], [-1, 0, 0]
    ]  # fmt: skip
    assert cube.boundary("lid") == cube.boundary("S2")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.inp", ABAQUS.replace("*End Instance", "5., 0., 0.\n*End Instance"), "INSTANCE moves"),
        ("a.inp", ABAQUS + "*Part, name=Two\n", "several parts"),
        ("a.inp", ABAQUS.replace("dc3d8", "U1"), "type U1"),
        ("a.inp", ABAQUS.replace("STAHL", "iron"), "'iron' is used before"),
        ("a.inp", "*INCLUDE, INPUT=a.inp\n", "includes itself"),
        ("a.bdf", "GRID,1,,0.,0.,0.\n", "ENDDATA"),
        ("a.bdf", "INCLUDE 'b.bdf'\nENDDATA\n", "INCLUDE cards"),
        ("a.bdf", "GRID,1,4,0.,0.,0.\nENDDATA\n", "local coordinate"),
        ("a.mesh", MEDIT % "TrianglesP2\n0", "keyword TrianglesP2"),
        ("a.mesh", MEDIT % "Quadrilaterals\n2\n1 2 3 1 0", "Quadrilaterals that it announces"),
        ("a.msh", '(0 "Fluent")\n', "Fluent"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("a.msh", "3 1 3\n0 0 1\n", "FreeFEM"),
        ("a.xml", "<html/>", "no <mesh>"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        Domain(written(tmp_path / name, text))


@pytest.mark.parametrize("suffix", ["med", "step", "stl", "vtk", "inp", "bdf", "mesh", "e", "xml"])
def test_a_script_under_another_name_is_not_run(tmp_path, suffix):
    script = f'Printf("run") > "{tmp_path}/mark";\n'
    written(tmp_path / f"a.{suffix}.opt", script)
    with pytest.raises(InputError):
        Domain(written(tmp_path / f"a.{suffix}", script))
    assert not (tmp_path / "mark").exists()


def test_nastran_with_thicknesses_springs_and_every_kind_of_field(tmp_path):
    text = """SOL 101
CEND
BEGIN BULK
GRID           1              0.      0.      0.
GRID,2,0,1.,0.,0.  $ free fields
GRID*                  3                              1.              1.
*                     0.
grid\t4\t\t0.\t10.-1\t0.
PSHELL         7       1      .1
CTRIA3         1       7       1       2       3     30.      0.
                              .1      .1      .1
CTRIA3,2,8,1,3,4,0.,,,+
+,,,.1,.1,.1
CELAS1         3       9       1       1       2       1
ENDDATA
"""
    square = Domain(written(tmp_path / "a.bdf", text))
    assert (square.volume, square.region_names) == (1, ("7", "8"))


def test_exodus_keeps_its_blocks_sides_and_fields(tmp_path):
    import netCDF4

    def put(name, values):
        values = np.asarray(values)
        for size in values.shape:
            if f"n{size}" not in file.dimensions:
                file.createDimension(f"n{size}", size)
        variable = file.createVariable(name, values.dtype, [f"n{size}" for size in values.shape])
        variable[:] = values
        return variable

    def names(*words):
        return np.array(words, "S33").view("S1").reshape(-1, 33)

    middles = [
        "01",
        "12",
        "23",
        "30",
        "04",
        "15",
        "26",
        "37",
        "45",
        "56",
        "67",
        "74",
        "06",
        "02",
        "46",
        "07",
        "16",
        "05",
        "27",
    ]
    points = np.vstack([CUBE, *(CUBE[list(map(int, ends))].mean(axis=0) for ends in middles)])
    with netCDF4.Dataset(tmp_path / "a.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        put("connect1", np.int32([np.arange(1, 28)])).elem_type = "HEX27"
        put("eb_prop1", np.int32([10])), put("eb_names", names("fuel"))
        put("ss_prop1", np.int32(range(1, 7))), put("ss_names", names("front", *[""] * 5))
        for side in range(1, 7):
            put(f"elem_ss{side}", np.int32([1])), put(f"side_ss{side}", np.int32([side]))
        put("name_nod_var", names("T")), put("vals_nod_var1", [points[:, 0] ** 2])
        put("coord", points.T)
    cube = Domain(tmp_path / "a.e")
    assert cube.volume == pytest.approx(1) and cube.region("fuel") == cube.region(10)
    faces = np.vstack([centres(cube, cube.boundary(side)) for side in ["front", *range(2, 7)]])
    assert (2 * faces - 1).round(9).tolist() == [
        [0, -1, 0], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, 0, -1], [0, 0, 1]
    ]  # fmt: skip
    assert cube.read_array("T").eval([0.3, 0.1, 0.2], [0]) == pytest.approx(0.09)
    (tmp_path / "a.e").write_bytes((tmp_path / "a.e").read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        Domain(tmp_path / "a.e")


@pytest.mark.parametrize(
    "markers",
    [
        '<mesh_value_collection dim="1"><value cell_index="1" local_entity="0" value="4"/>'
        "</mesh_value_collection>",
        '<mesh_function dim="1"><entity index="4" value="4"/><entity index="1" value="0"/>'
        "</mesh_function>",
    ],
)
def test_dolfin_xml_takes_the_markers_beside_it(tmp_path, markers):
    meshio.write(tmp_path / "a.xml", meshio.Mesh(SQUARE[:, :2], {"triangle": HALVES}))
    written(tmp_path / "a_facet_region.xml", f"<dolfin>{markers}</dolfin>")
    square = Domain(tmp_path / "a.xml")
    assert centres(square, square.boundary(4)).tolist() == [[0.5, 1]]


def test_dolfin_xml_of_intervals(load_text):
    text = """<dolfin><mesh celltype="interval" dim="1">
    <vertices size="2"><vertex index="1" x="3"/><vertex index="0" x="1"/></vertices>
    <cells size="1"><interval index="0" v0="0" v1="1"/></cells></mesh></dolfin>"""
    assert load_text("a.xml", text)[0].volume == 2


def test_step_geometry_is_meshed_at_h_with_its_bodies_joined(tmp_path, own_gmsh):
    with own_gmsh() as gmsh:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.addBox(1, 0, 0, 2, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.write(str(tmp_path / "a.step"))
    bar = Domain(tmp_path / "a.step", h=0.25)
    assert bar.volume == pytest.approx(3) and 0.25 < bar.h < 0.6
    assert (len(bar.region_names), len(bar.boundary_names)) == (2, 10)
    (joint,) = bar.interface_names
    finer = Domain.from_arrays(bar.to_arrays()).refined()
    assert len(finer.facets(joint)) == 4 * len(bar.facets(joint))
    np.testing.assert_allclose(centres(finer, finer.facets(joint))[:, 0], 1)
    with pytest.raises(InputError, match=r"domain\.h.*GB"):
        Domain(tmp_path / "a.step", h=1e-5)


def xdmf(geometry, topology="0 1 2 0 2 3", extra=""):
    if not topology.startswith("<"):
        topology = f'<DataItem DataType="Int" Dimensions="2 3">{topology}</DataItem>'
    return f"""<Xdmf><Domain><DataItem Name="x" Dimensions="4">0 1 1 0</DataItem>
    <Grid><Geometry Type="XY">{geometry}</Geometry>
    <Topology Type="Triangle">{topology}</Topology>{extra}</Grid></Domain></Xdmf>"""


PLAIN = '<DataItem Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem>'


@pytest.mark.parametrize(
    "text",
    [
        xdmf('<DataItem Format="HDF" Dimensions="4 2">a.h5:/x|1 0 0:1 1 1:1 4 2:2 4 3</DataItem>'),
        xdmf(
            '<DataItem ItemType="HyperSlab" Dimensions="4 2">'
            '<DataItem Dimensions="3 3">1 0 0 1 1 1 1 4 2</DataItem>'
            '<DataItem Format="HDF" Dimensions="2 4 3">a.h5:/x</DataItem></DataItem>'
        ),
        xdmf(
            '<DataItem ItemType="Function" Function="JOIN($0, $1 / 10)" Dimensions="4 2">'
            '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="x"]</DataItem>'
            '<DataItem Dimensions="4">0 0 10 10</DataItem></DataItem>',
            '<DataItem ItemType="Function" Function="$0 - 1" Dimensions="2 3">'
            '<DataItem DataType="Int" Dimensions="2 3">1 2 3 1 3 4</DataItem></DataItem>',
        ),
        xdmf(
            PLAIN,
            extra='<Attribute Center="Cell"><DataItem ItemType="Function" Function="SIN($0)">'
            '<DataItem Dimensions="2">1 2</DataItem></DataItem></Attribute>',
        ),
    ],
    ids=["slice", "hyperslab", "function", "unneeded function"],
)
def test_derived_items_of_xdmf(tmp_path, text):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = [3 * SQUARE, SQUARE]
    clean = Domain(written(tmp_path / "clean.xdmf", xdmf(PLAIN)))
    assert Domain(written(tmp_path / "a.xdmf", text)).fingerprint == clean.fingerprint


@pytest.mark.parametrize("kind", ["Collection", "Tree"])
def test_no_grid_of_xdmf_is_dropped(tmp_path, kind):
    start, grid, end = re.split(r"(?s)(<Grid>.*</Grid>)", xdmf(PLAIN))
    text = f'{start}<Grid GridType="{kind}">{grid}{grid}</Grid>{end}'
    with pytest.raises(InputError, match="several parts"):
        Domain(written(tmp_path / "a.xdmf", text))


def test_an_unknown_function_that_is_needed_is_named(tmp_path):
    text = xdmf(f'<DataItem ItemType="Function" Function="SIN($0)">{PLAIN}</DataItem>')
    with pytest.raises(InputError, match="function 'SIN"):
        Domain(written(tmp_path / "a.xdmf", text))


def test_sets_of_xdmf_are_groups(tmp_path):
    sets = "".join(
        f'<Set Name="{name}" SetType="{kind}"><DataItem Dimensions="{len(members.split())}">'
        f"{members}</DataItem></Set>"
        for name, kind, members in [
            ("clay", "Cell", "1"),
            ("east", "Node", "1 2"),
            ("cut", "Node", "0 2"),
            ("f", "Edge", "0"),
        ]
    )
    with pytest.warns(StudyWarning, match="set 'f' is not used"):
        square = Domain(written(tmp_path / "a.xdmf", xdmf(PLAIN, extra=sets)))
    middle = square.cell_points(np.full((1, 2), 1 / 3), square.region("clay"))
    assert middle.ravel() == pytest.approx([1 / 3, 2 / 3])
    assert centres(square, square.boundary("east")).tolist() == [[1, 0.5]]
    assert centres(square, square.facets("cut")).tolist() == [[0.5, 0.5]]


@pytest.mark.parametrize("form", ["ascii", "binary"])
def test_bits_in_a_vtu(tmp_path, form):
    mesh = meshio.Mesh(SQUARE, {"triangle": HALVES}, cell_data={"zone": [[3, 4]]})
    meshio.write(path := tmp_path / "a.vtu", mesh, binary=False)
    bits = "0 1" if form == "ascii" else base64.b64encode(b"\1\0\0\0\x40").decode()
    array = f'<DataArray type="Bit" Name="wet" format="{form}">{bits}</DataArray></CellData>'
    square = Domain(written(path, path.read_text().replace("</CellData>", array)))
    assert square.read_array("wet").x.array[square.region(4)] == 1
    assert square.read_array("wet").x.array[square.region(3)] == 0


def test_a_word_may_follow_a_name_in_msh(tmp_path, made):
    text = (made / "square_v41_ascii.msh").read_text().replace('"\n', '" lower_dimensional_block\n')
    clean = Domain(made / "square_v41_ascii.msh")
    assert Domain(written(tmp_path / "a.msh", text)).fingerprint == clean.fingerprint


@pytest.mark.parametrize("source", ["mixed_tri_quad", "duplicate_nodes", "quads8_serendipity"])
@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "msh", "med"])
def test_arrays_follow_their_nodes_and_cells_through_every_repair(
    made, tmp_path, load_quietly, source, suffix
):
    mesh = meshio.gmsh.read(made / f"{source}.msh")
    points, cells = mesh.points, [block for block in mesh.cells if block.dim == 2]
    if source == "duplicate_nodes":  # MED takes one block of each type
        cells = [meshio.CellBlock("triangle", mesh.cells_dict["triangle"])]
    heights = [points[block.data, 1].mean(axis=1) for block in cells]
    arrays = {"head": points @ [1, 2, 0], "flow": points}
    mesh = meshio.Mesh(points, cells, arrays, {"height": heights})
    options = {"msh": {"file_format": "gmsh22"}, "xdmf": {"data_format": "XML"}}.get(suffix, {})
    meshio.write(path := tmp_path / f"a.{suffix}", mesh, **options)
    domain, _ = load_quietly(path)
    head, flow, height = map(domain.read_array, ["head", "flow", "height"])
    assert head.function_space.mesh is domain.mesh
    x = domain.dof_coordinates(head.function_space)
    np.testing.assert_allclose(head.x.array, x @ [1, 2], atol=1e-12)
    np.testing.assert_allclose(flow.x.array, x.ravel(), atol=1e-12)
    middles = domain.dof_coordinates(height.function_space)[:, 1]
    np.testing.assert_allclose(height.x.array, middles, atol=domain.h / 4)


def test_a_stored_array_serves_as_data_on_a_refined_periodic_mesh(tmp_path):
    flat = Domain.square(3).to_arrays()
    points = np.pad(flat["points"], [(0, 0), (0, 1)])
    arrays = {"ramp": points[:, 0], "gappy": np.where(points[:, 0] > 0.9, np.nan, 1)}
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, {"triangle": flat["cells"]}, arrays))
    domain = Domain(tmp_path / "a.vtu", periodic=["x", "y"])
    problem = spde.Problem(domain, f=domain.read_array("ramp"))
    result = spde.simulate(problem, steps=2, samples=1, refine=1, observe={"mass": "u"})
    assert result.samples("mass")[0] == pytest.approx(0.5)
    with pytest.raises(InputError, match="no finite value in 6 of the 18 cells"):
        domain.read_array("gappy")
    with pytest.raises(InputError, match="Did you mean 'ramp'"):
        domain.read_array("rmap")


def test_a_run_stored_without_a_files_sets_goes_on_with_them(tmp_path):
    clay = '<Set Name="clay" SetType="Cell"><DataItem Dimensions="1">1</DataItem></Set>'

    def run(sets, samples, **stated):
        file = written(tmp_path / "a.xdmf", xdmf(PLAIN, extra=sets))
        problem = spde.Problem(file, noise=spde.ScalarNoise(), **stated)
        return spde.simulate(problem, steps=1, refine=1, samples=samples, out=tmp_path / "out")

    assert run("", 8).summary()["identity"] == run(clay, 16).summary()["identity"]
    with pytest.raises(InputError, match="different study"):
        run(clay, 16, region={"clay": {"a": 2}})

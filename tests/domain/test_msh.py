import json
import math
import os
from pathlib import Path

import numpy as np
import pytest

from spdefenics.domain.domain import Domain
from spdefenics.domain.io.parsing import LARGEST_FILE
from spdefenics.runtime.errors import InputError, StudyWarning

pytestmark = pytest.mark.usefixtures("quick_readers")

CHECKOUT = Path(__file__).parents[2]
FOLDERS = [Path(__file__).parent / "meshes", CHECKOUT.parent / "shared/meshes/public"]
CAUSES = {
    "only_boundary": "Physical Surface",
    "geometry_not": "Mesh the geometry",
    "truncated": "truncated",
    "empty": "empty",
    "degenerate": "element 4.*zero area",
    "geo_text": "MeshFormat",
    "lfs": "Git LFS",
}
SPLIT_INTO = {"mixed_tri_quad.msh": 86, "prisms.msh": 3 * 28, "mixedtriquad.msh": 88}


def listed_files():
    for folder in FOLDERS:
        if not folder.exists():
            yield pytest.param(
                None, None, marks=pytest.mark.skip(reason=f"no {folder.name} meshes")
            )
            continue
        for name, expected in json.loads((folder / "expected.json").read_bytes()).items():
            yield pytest.param(folder / name, expected, id=name)


@pytest.mark.parametrize(("path", "expected"), list(listed_files()))
def test_files_as_people_save_them(path, expected, load_quietly):
    if expected["expect"] == "refuse":
        (cause,) = (text for start, text in CAUSES.items() if path.name.startswith(start))
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
            Domain(path)
        return
    domain, notes = load_quietly(path)
    assert not notes or expected["expect"] == "load_or_refuse"
    assert domain.dim == domain.mesh.geometry.dim == expected["dimension"]
    assert domain.cells == SPLIT_INTO.get(path.name, expected["cells"])
    assert domain.volume == pytest.approx(expected["volume"], rel=1e-10)
    if "wall" in domain.boundary_names and "mixed" not in path.name:
        np.testing.assert_array_equal(domain.boundary("wall"), domain.exterior_facets)
    for dim, number, name in expected.get("physical_groups", []):
        members = domain.region if dim == domain.dim else domain.boundary
        np.testing.assert_array_equal(members(name), members(number))


def test_overlapping_groups_keep_all_their_members(made, midpoints):
    domain = Domain(made / "facet_in_two_groups.msh")
    assert len(domain.boundary("wall")) == 16
    assert midpoints(domain, domain.boundary("left"), 1)[:, 0].tolist() == [0] * 4
    domain = Domain(made / "cell_in_two_groups_v41.msh")
    assert [len(domain.region(name)) for name in domain.region_names] == [42, 42]


def test_duplicate_nodes_are_merged_with_a_warning(made):
    with pytest.warns(StudyWarning, match="5 duplicate nodes"):
        assert len(Domain(made / "duplicate_nodes.msh").exterior_facets) == 24


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: ("\n" + text.replace("\n", " \n\n").replace(" ", "\t")).encode(),
        lambda text: f"$Comments\nby hand\n$EndComments\n{text}$NodeData\n?\n$EndNodeData".encode(),
    ],
)
def test_spelling_does_not_change_the_mesh(made, tmp_path, respell):
    source, path = made / "square_v41_ascii.msh", tmp_path / "A.MSH"
    path.write_bytes(respell(source.read_text()))
    assert Domain(path).fingerprint == Domain(source).fingerprint


VERSION_2 = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n2\n2 5 "Löß"\n2 6 "Löß"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes
$Elements\n2\n1 2 2 5 1 1 2 3\n2 2 2 6 1 1 3 4\n$EndElements
"""


def test_in_version_2_each_element_of_an_entity_has_its_own_group(load_text):
    square, _ = load_text("a.msh", VERSION_2.encode("cp1252"))
    assert [len(square.region(key)) for key in (5, 6, "Löß")] == [1, 1, 2]


@pytest.mark.parametrize(("old", "new"), [("$Elements\n2", "$Elements\n1"), ("2 2 2 6", "1 2 2 6")])
def test_an_element_that_gmsh_would_skip_is_missed(load_text, old, new):
    with pytest.raises(InputError, match="elements that it announces"):
        load_text("a.msh", VERSION_2.replace(old, new))


def test_of_an_arrays_times_the_first_is_read(load_text):
    data = '$ElementData\n1\n"flow"\n1\n%d\n3\n%d\n2\n2\n2 %d 4\n1 1 2\n$EndElementData\n'
    square, _ = load_text("a.msh", VERSION_2 + data % (5, 5, 3) + data % (6, 6, 9))
    values = square.read_array("flow").x.array.reshape(2, 2)
    assert [values[square.region(number)].tolist() for number in (5, 6)] == [[[1, 2]], [[3, 4]]]


TWO_SQUARES = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0};
Line(1) = {1, 2};
a[] = Extrude {0, 1, 0} { Curve{1}; Layers{3}; %s };
b[] = Extrude {0, 1, 0} { Curve{a[0]}; Layers{2}; %s };
Transfinite Curve{1} = 4;
"""
FLAT = """
Physical Surface("near", 5) = {a[1]}; Physical Surface("all", 6) = {a[1], b[1]};
Physical Curve("start", 7) = {-1};
"""
SOLID = """
c[] = Extrude {0, 0, 1} { Surface{a[1]}; Layers{2}; %s };
d[] = Extrude {0, 0, 1} { Surface{b[1]}; Layers{2}; %s };
Physical Volume("near", 5) = {c[1]}; Physical Volume("all", 6) = {c[1], d[1]};
Physical Surface("start", 7) = Surface In BoundingBox{-1, -0.1, -1, 2, 0.1, 2};
"""
PYRAMIDS = """
SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0, 1, 0, 1, 1, 1}; Coherence;
start() = Surface In BoundingBox{-1, -0.1, -1, 2, 0.1, 2}; Recombine Surface{start()};
Physical Volume("near", 5) = {1}; Physical Volume("all", 6) = {1, 2};
Physical Surface("start", 7) = start(); Mesh.MeshSizeMin = 0.5;
"""
R = "Recombine;"
SCRIPTS = {
    "triangles": TWO_SQUARES % ("", "") + FLAT,
    "quadrilaterals": TWO_SQUARES % (R, R) + FLAT,
    "mixed": TWO_SQUARES % (R, "") + FLAT,
    "tetrahedra": TWO_SQUARES % ("", "") + SOLID % ("", ""),
    "hexahedra": TWO_SQUARES % (R, R) + SOLID % (R, R),
    "hexahedra and prisms": TWO_SQUARES % (R, "") + SOLID % (R, R),
    "pyramids": PYRAMIDS,
}
ORDERS = ["", "Mesh.ElementOrder = 2;", "Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;"]


def assert_is_the_two_squares(domain, midpoints):
    assert domain.volume == pytest.approx(2, rel=1e-10)
    cells = midpoints(domain, np.arange(domain.cells))
    np.testing.assert_array_equal(domain.region("near"), np.flatnonzero(cells[:, 1] < 1))
    assert len(domain.region(6)) == domain.cells
    facets = midpoints(domain, domain.exterior_facets, 1)
    gaps = np.minimum(facets, [1, 2, 1][: domain.dim] - facets)
    assert gaps.min(axis=1).max() < 1e-10, "an exterior facet inside is a crack"
    np.testing.assert_array_equal(domain.boundary(7), domain.exterior_facets[facets[:, 1] < 1e-10])


@pytest.mark.parametrize(
    ("kind", "order"),
    [(kind, order) for kind in list(SCRIPTS)[:5] for order in ORDERS]
    + [(kind, "") for kind in list(SCRIPTS)[5:]],
)
def test_every_cell_type_in_every_format(kind, order, tmp_path, own_gmsh, load_quietly, midpoints):
    script, path = tmp_path / "a.geo", tmp_path / "a.msh"
    script.write_text(SCRIPTS[kind] + order + "\n")
    with own_gmsh() as gmsh:
        gmsh.open(str(script))
        gmsh.model.mesh.generate(3)
        formats = [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]
        for parametric, (version, binary) in [(p, form) for p in (0, 1) for form in formats]:
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.option.setNumber("Mesh.SaveParametric", parametric)
            gmsh.write(str(path))
            domain, notes = load_quietly(path)
            assert all("were split" in note for note in notes)
            assert_is_the_two_squares(domain, midpoints)
    assert_is_the_two_squares(domain.refined(), midpoints)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_partitions_and_ghost_cells_leave_no_trace(
    version, tmp_path, own_gmsh, load_quietly, midpoints
):
    (tmp_path / "a.geo").write_text(SCRIPTS["tetrahedra"])
    with own_gmsh() as gmsh:
        gmsh.open(str(tmp_path / "a.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.model.mesh.partition(3)
        gmsh.write(str(tmp_path / "a.msh"))
    domain, notes = load_quietly(tmp_path / "a.msh")
    assert (notes, domain.boundary_names) == ([], ("start",))
    assert_is_the_two_squares(domain, midpoints)


OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMin = 0.3;\n'


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("Box(1) = {0, 0, 0, 1, 1, 1}; Physical Surface(1) = {1:6};", "Physical Volume"),
        ("Box(1) = {0, 0, 0, 1, 1, 1}; Physical Surface(1) = {5};", "Physical Volume"),
        ("Rectangle(1) = {0, 0, 0, 1, 1}; Physical Curve(1) = {1};", "Physical Surface"),
        ("Disk(1) = {0, 0, 0, 1}; Disk(2) = {0.1, 0, 0, 0.5};", "overlap"),
        ("Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0.13, 0, 1, 0.5};", "without sharing"),
        ("Disk(1) = {0, 0, 0, 1}; Mesh.ElementOrder = 3;", "ElementOrder"),
    ],
)
def test_unusable_meshes_are_refused(script, cause, tmp_path, own_gmsh):
    (tmp_path / "a.geo").write_text(OCC + script + "\n")
    with own_gmsh() as gmsh:
        gmsh.open(str(tmp_path / "a.geo"))
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "a.msh"))
    with pytest.raises(InputError, match=cause):
        Domain(tmp_path / "a.msh")


def test_a_script_is_meshed_though_it_names_only_its_boundary(tmp_path):
    path = tmp_path / 'é "1".geo'
    text = OCC + 'Disk(1) = {0, 0, 0, 1}; Physical Curve("rim") = {1}; Mesh.ElementOrder = 2;'
    path.write_text(text)  # with no final newline
    domain = Domain(path)
    assert domain.volume == pytest.approx(math.pi, rel=1e-4)
    assert domain.boundary_names == ("rim",)


@pytest.mark.parametrize(("text", "cause"), [("Disk(1 = ;\n", "line 1"), ("Exit;\n", "Exit")])
def test_a_faulty_script_is_reported(tmp_path, text, cause):
    (tmp_path / "a.geo").write_text(text)
    with pytest.raises(InputError, match=cause):
        Domain(tmp_path / "a.geo")


def test_only_a_geo_file_is_run(made, tmp_path):
    mark = tmp_path / "ran"
    script = f'Printf("ran") > "{mark}";\n'
    (tmp_path / "good.msh").write_bytes((made / "quads.msh").read_bytes())
    for name in ("good.msh.opt", "bad.msh", "bad.txt", "bad.vtu", "bad.geo"):
        (tmp_path / name).write_text(script)
    Domain(tmp_path / "good.msh")
    for name in ("bad.msh", "bad.txt", "bad.vtu", "bad.geo"):
        assert not mark.exists()
        with pytest.raises(InputError):
            Domain(tmp_path / name)
    assert mark.exists()


def test_what_is_no_mesh_file_is_refused_unread(tmp_path):
    os.mkfifo(tmp_path / "pipe.msh")
    with (tmp_path / "huge.msh").open("wb") as file:
        file.truncate(LARGEST_FILE + 1)
    for name, cause in [
        ("pipe.msh", "regular file"),
        ("huge.msh", "limit is 2 GB"),
        ("hug.msh", "Did you mean 'huge.msh'"),
    ]:
        with pytest.raises(InputError, match=cause):
            Domain(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "volume", "boundaries", "regions"),
    [
        ("ellipse", 0.6 * math.pi, "outer", "body"),
        ("ellipsoid", math.pi / 2, "outer", "body"),
        ("aquifer", 7.977, "inflow outflow banks well_north well_south", "sand clay"),
        ("aquifer_coarse", 7.977, "inflow outflow banks well_north well_south", "sand clay"),
        ("heat_sink", 1.2 + 1.44 + 0.096, "cooled insulated", "metal chip"),
        ("dish", 1.36, "wall", "dish"),
    ],
)
def test_the_demos_meshes_match_their_sources(name, volume, boundaries, regions):
    for suffix in ("msh", "geo"):
        domain = Domain(CHECKOUT / "meshes" / f"{name}.{suffix}")
        assert domain.volume == pytest.approx(volume, rel=0.01)
        assert domain.region_names == tuple(regions.split())
        facets = np.concatenate([domain.boundary(part) for part in boundaries.split()])
        np.testing.assert_array_equal(np.sort(facets), domain.exterior_facets)

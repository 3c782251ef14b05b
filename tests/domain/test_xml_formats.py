import base64
import re

import dolfinx
import meshio
import numpy as np
import pytest
from mpi4py import MPI

from spdefenics.domain.domain import Domain
from spdefenics.runtime.errors import InputError, StudyWarning

pytestmark = pytest.mark.usefixtures("quick_readers")

FILES = [
    "interval",
    "square_v41_ascii",
    "quads",
    "disk_order2",
    "tets",
    "hexes",
    "mixed_tri_quad",
    "prisms",
]


def convert(source, target, **options):
    mesh = meshio.gmsh.read(source)
    meshio.write(target, meshio.Mesh(mesh.points, mesh.cells, cell_data=mesh.cell_data), **options)
    return target


def assert_same_mesh(domain, original):
    assert domain.cells == original.cells
    assert domain.volume == pytest.approx(original.volume, rel=1e-10)
    assert len(domain.region(1)) == original.cells
    assert len(domain.boundary(2)) == len(original.boundary(2))


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("vtu", {"binary": False}),
        ("vtu", {"compression": None}),
        ("vtu", {"compression": "zlib", "header_type": "UInt64"}),
        ("vtu", {"compression": "lzma"}),
        ("xdmf", {"data_format": "XML"}),
    ],
)
def test_files_from_meshio_keep_their_tags(name, suffix, options, made, tmp_path, load_quietly):
    path = convert(made / f"{name}.msh", tmp_path / f"a.{suffix}", **options)
    assert_same_mesh(load_quietly(path)[0], load_quietly(made / f"{name}.msh")[0])


@pytest.mark.parametrize("encoding", ["raw", "base64"])
def test_appended_data_as_paraview_writes_them(encoding, made, tmp_path):
    path = convert(made / "tets.msh", tmp_path / "a.vtu", compression=None)
    appended = bytearray()

    def move(match):
        tag = b'format="appended" offset="%d">' % len(appended)
        data = base64.b64decode(match[1])
        parts = [data[:4], data[4:]]
        appended.extend(b"".join(parts if encoding == "raw" else map(base64.b64encode, parts)))
        return tag

    text = re.sub(rb'format="binary">([^<]*)', move, path.read_bytes())
    tail = b'<AppendedData encoding="%s">\n _%s\n</AppendedData>' % (encoding.encode(), appended)
    path.write_bytes(text.replace(b"</VTKFile>", tail + b"</VTKFile>"))
    assert_same_mesh(Domain(path), Domain(made / "tets.msh"))


@pytest.mark.parametrize("name", ["interval", "disk_order2", "hexes"])
def test_files_from_dolfinx_keep_their_tags(name, made, tmp_path, load_quietly):
    original = Domain(made / f"{name}.msh")
    mesh, dim = original.mesh, original.dim
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        for number, entities in [(1, original.region(1)), (2, original.boundary(2)[:-1])]:
            tags = dolfinx.mesh.meshtags(mesh, dim + 1 - number, entities, number)
            tags.name = f"part {number}"
            file.write_meshtags(tags, mesh.geometry)
    domain, notes = load_quietly(tmp_path / "a.xdmf")
    assert not notes
    assert domain.volume == pytest.approx(original.volume, rel=1e-12)
    assert len(domain.region(1)) == original.cells
    assert len(domain.boundary(2)) == len(domain.exterior_facets) - 1

    with dolfinx.io.VTKFile(mesh.comm, tmp_path / "b.pvd", "w") as file:
        file.write_mesh(mesh)
    (path,) = tmp_path.glob("b*.vtu")
    assert Domain(path).volume == pytest.approx(original.volume, rel=1e-12)


def test_a_damaged_or_missing_data_file_is_named(tmp_path):
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(Domain.square(4).mesh)
    data = tmp_path / "a.h5"
    data.write_bytes(data.read_bytes()[:2000])
    with pytest.raises(InputError, match=r"a\.h5 cannot be read"):
        Domain(tmp_path / "a.xdmf")
    data.unlink()
    with pytest.raises(InputError, match=r"a\.h5 is missing"):
        Domain(tmp_path / "a.xdmf")


SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [-1, 0.5, 0]])


def test_rival_tag_arrays_are_not_guessed_at(tmp_path):
    cells, data = {"triangle": [[0, 1, 2], [0, 2, 3]]}, {"a": [[1, 2]], "b": [[2, 1]]}
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(SQUARE, cells, cell_data=data))
    with pytest.warns(StudyWarning, match="'a' and 'b'"):
        assert Domain(tmp_path / "a.vtu").region_names == ()


def test_unknown_cells_are_not_skipped(tmp_path):
    cells = {"triangle": [[0, 3, 4]], "polygon": [[0, 1, 2, 3]]}
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(SQUARE, cells))
    with pytest.raises(InputError, match="type 7"):
        Domain(tmp_path / "a.vtu")


def test_xml_entities_are_not_expanded(tmp_path):
    (tmp_path / "a.xdmf").write_text('<!DOCTYPE x [<!ENTITY a "1">]><Xdmf>&a;</Xdmf>')
    with pytest.raises(InputError, match="entities"):
        Domain(tmp_path / "a.xdmf")

"""A stored run resumes only on a mesh with its fingerprint. These are the second release's."""

import pytest

# Numbers with few binary digits would hide a change of rounding.
POINTS = "0 0 0\n1.1 0 0\n0 0.7 0\n0 0 0.3\n1.1 0 0.3\n0 0.7 0.3\n"
LEGACY = "# vtk DataFile Version 3.0\n\nASCII\nDATASET "
ARRAY = '<DataArray type="%s" Name="%s" NumberOfComponents="%d" format="ascii">%s</DataArray>'
TEXTS = {
    "prism.vtk": f"{LEGACY}UNSTRUCTURED_GRID\nPOINTS 6 double\n{POINTS}"
    "CELLS 1 7\n6 0 2 1 3 5 4\nCELL_TYPES 1\n13\n",
    "image.vtk": f"{LEGACY}STRUCTURED_POINTS\nDIMENSIONS 8 12 4\nORIGIN 0.3 0.1 0\n"
    "SPACING 0.1 0.07 0.013\n",
    "single.vtu": '<VTKFile type="UnstructuredGrid"><UnstructuredGrid>'
    '<Piece NumberOfPoints="6" NumberOfCells="1">'
    f"<Points>{ARRAY % ('Float32', 'x', 3, POINTS)}</Points><Cells>"
    + ARRAY % ("Int32", "connectivity", 1, "0 1 2 3")
    + ARRAY % ("Int32", "offsets", 1, "4")
    + ARRAY % ("UInt8", "types", 1, "10")
    + "</Cells></Piece></UnstructuredGrid></VTKFile>",
    "text.stl": "solid\nfacet normal 0 0 1\nouter loop\nvertex 0 0 0\nvertex 1.1 0 0\n"
    "vertex 0 0.7 0\nendloop\nendfacet\nendsolid\n",
    "sets.inp": "*NODE, NSET=all\n1, 0, 0\n2, 1.1, 0\n3, 0, 0.7\n*ELEMENT, TYPE=CPS3, ELSET=B\n"
    "1, 1, 2, 3\n*NSET, NSET=foot\n1, 2\n*ELSET, ELSET=A\n1\n*SURFACE, NAME=slope\nA, S2\n",
}


@pytest.mark.usefixtures("quick_readers")
@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("prism.vtk", "bb19842efd3322ed"),
        ("image.vtk", "bad51a3284e53678"),
        ("single.vtu", "f8f82f46c4b36b6f"),
        ("text.stl", "1b9bec123add21f5"),
        ("sets.inp", "b60845a49a20974d"),
        ("square_v22_binary.msh", "0da39ced0c985530"),
        ("square_v41_ascii.msh", "80743b6a710407df"),
        ("partitioned.msh", "80743b6a710407df"),
        ("mixed_tri_quad.msh", "a37e93307a0f4259"),
        ("prisms.msh", "06e74661579627ff"),
        ("duplicate_nodes.msh", "5966a6e16d7e3ef2"),
        ("disk_order2.msh", "f012fff26a2bc7de"),
    ],
)
def test_files_keep_their_fingerprints(made, load_text, name, start):
    domain, _ = load_text(name, TEXTS.get(name) or (made / name).read_bytes())
    assert domain.fingerprint.startswith(start)

"""Abaqus's sets, surfaces and keywords."""

import pytest

import spdefenics as spde
from spdefenics import InputError

pytestmark = pytest.mark.usefixtures("quick_readers")

NODES = "".join(f"{1 + i + 5 * j}, {i / 4}, {j / 4}\n" for j in range(5) for i in range(5))
CORNERS = [1 + i + 5 * j for j in range(4) for i in range(4)]
CELLS = "".join(f"{k}, {a}, {a + 1}, {a + 6}, {a + 5}\n" for k, a in enumerate(CORNERS, 1))
SQUARE = f"*Node\n{NODES}*Element, type=DC2D4, elset=all\n{CELLS}"


def model(assembly):
    """Return a file as Abaqus/CAE writes it."""
    return f"""*Heading
*Preprint, echo=NO
*Part, name=Part-1
{SQUARE}*Nset, nset=Set-1, generate
1, 25, 1
*Elset, elset=Set-1, generate
1, 16, 1
*Solid Section, elset=Set-1, material=Steel
,
*End Part
*Assembly, name=Assembly
*Instance, name=Part-1-1, part=Part-1
*End Instance
{assembly}*End Assembly
*Material, name=Steel
*Conductivity
1.,
*Specific Heat
1.,
*Step, name=Step-1
*Heat Transfer, steady state
*Boundary
Set-1, 11, 11
*Node Output
NT
*End Step
"""


LEFT = """*Nset, nset=SET-1, instance=Part-1-1, generate
1, 21, 5
*Elset, elset=SET-1,
 instance=Part-1-1
1, 5, 9, 13
"""


def test_the_part_and_the_assembly_have_their_own_sets(load_text, midpoints):
    square, notes = load_text("a.inp", model(LEFT))
    assert not notes
    assert midpoints(square, square.boundary("Set-1"), 1)[:, 0].tolist() == [0] * 4
    assert midpoints(square, square.region("Set-1"))[:, 0].tolist() == [1 / 8] * 4
    assert len(square.region("Part-1-1.Set-1")) == len(square.boundary("Part-1-1.Set-1")) == 16
    walls = {"default": {"flux": 0}, "Set-1": {"dirichlet": 0}}
    problem = spde.Problem(square, f=1, T=40, boundary=walls)
    result = spde.simulate(problem, steps=40, scheme="euler", observe={"m": "u"})
    assert result.samples("m")[0] == pytest.approx(1 / 3 - 1 / 4**2 / 12)  # the trapezoidal rule


def test_a_surface_of_the_part_does_not_hide_a_set_of_the_assembly(load_text, midpoints):
    text = model(LEFT).replace("*End Part", "*Surface, name=Set-1\n4, S2\n*End Part")
    square, _ = load_text("a.inp", text)
    assert midpoints(square, square.boundary("Set-1"), 1)[:, 0].tolist() == [0] * 4
    assert midpoints(square, square.boundary("Part-1-1.Set-1"), 1).tolist() == [[1, 1 / 8]]


def test_reference_points_and_springs_have_numbers_of_their_own(load_text):
    assembly = """*Node
1, 2., 2., 0.
2, 3., 2., 0.
*Element, type=SpringA, elset=Spring
1, 1, Part-1-1.25
*Nset, nset=Points
1, 2
*Nset, nset=Edge
1, Part-1-1.2, Part-1-1.3
"""
    square, _ = load_text("a.inp", model(assembly))
    assert (square.cells, square.volume) == (16, pytest.approx(1))
    assert (square.region_names, square.boundary_names) == (("all", "Set-1"), ("Set-1", "Edge"))
    assert len(square.boundary("Edge")) == 1


def test_a_blank_field_is_zero(load_text):
    text = "*NODE\n1,-1,-1\n2,1.D0,-1\n3,1,1\n4,-1,1,\n5, ,0.5\n*ELEMENT,TYPE=CPS3\n"
    square, _ = load_text("a.inp", text + "1,1,2,5\n2,2,3,5\n3,3,4,5\n4,4,1,5\n")
    assert [0, 0.5] in square.to_arrays()["points"].tolist()


@pytest.mark.parametrize(
    ("card", "facets"),
    [
        ("*NSET, NSET=W, ELSET=column", 6),
        ("*SURFACE, NAME=W\ncolumn, S4", 4),
        ("*SURFACE, NAME=W\ncolumn,", 6),
        ("*NSET, NSET=ends\n1, 6\n*SURFACE, NAME=W, TYPE=NODE\nends, 1.\n11", 2),
        ("*ELEMENT, TYPE=T2D2\n20, 1, 6\n*SURFACE, NAME=W\n20, SPOS", 1),
    ],
)
def test_every_way_to_name_a_boundary(load_text, midpoints, card, facets):
    square, _ = load_text("a.inp", f"{SQUARE}*ELSET, ELSET=column, GENERATE\n1, 13, 4\n{card}\n")
    centres = midpoints(square, square.facets("W"), 1)
    assert len(centres) == facets and centres[:, 0].max() <= 1 / 8


def test_a_face_of_a_shell_is_a_region(load_text):
    text = SQUARE.replace("DC2D4", "S4R5") + "*Surface, name=Top\n1, SPOS\n2, SPOS\n"
    shell, _ = load_text("a.inp", text)
    assert (shell.cells, len(shell.region("Top"))) == (16, 2)


def test_nodes_may_be_in_another_file(load_text, tmp_path):
    (tmp_path / "nodes.txt").write_text(NODES)
    square, _ = load_text("a.inp", SQUARE.replace(f"\n{NODES}", ", input=nodes.txt\n"))
    assert square.fingerprint == load_text("b.inp", SQUARE)[0].fingerprint


def test_axisymmetric_cells_draw_advice_that_works(load_text):
    text = SQUARE.replace("DC2D4", "DCAX4") + "*Nset, nset=rim, generate\n5, 25, 5\n"
    section, (note,) = load_text("a.inp", text)
    assert "axisymmetric" in note
    pde = note.split('"')[1] + " + 4*x*dt"
    walls = {"default": {"flux": 0}, "rim": {"dirichlet": 0}}
    problem = spde.Problem(section, pde=pde, T=40, boundary=walls)
    result = spde.simulate(problem, steps=40, scheme="euler", degree=2, observe={"m": "u"})
    assert result.samples("m")[0] == pytest.approx(2 / 3)  # u = 1 - x²


@pytest.mark.parametrize(
    ("card", "cause"),
    [
        ("*Elgen\n1, 2", r"\*Elgen"),
        ("*Imperfection, file=a", r"\*Imperfection"),
        ("*Symmetric Model Generation, revolve", r"\*Symmetric Model"),
        ("*System\n1., 0., 0.", "SYSTEM moves"),
        ("*Node, system=C\n30, 1., 90.", "parameter SYSTEM"),
        ("*Surface, name=W, combine=union\nA, B", "parameter COMBINE"),
        ("*Surface, name=W, type=cutting surface\n0., 0., 0.", "CUTTING SURFACE"),
        ("*Surface, name=W\nall, INTERIOR", "INTERIOR"),
        ("*Element, type=CPS3\n20, 1, 2", "3 nodes"),
        ("*Element, type=CPS3\n20, 1, 2, 30", "not listed"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(load_text, card, cause):
    with pytest.raises(InputError, match=cause):
        load_text("a.inp", f"{SQUARE}{card}\n")

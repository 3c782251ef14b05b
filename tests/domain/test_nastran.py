"""Nastran's cards and fields."""

import pytest

from spdefenics import InputError

pytestmark = pytest.mark.usefixtures("quick_readers")

# A unit square from x = 1 on, its edges' middles, and a triangle to its right.
POINTS = [(1, 0), (2, 0), (2, 1), (1, 1), (1.5, 0), (2, 0.5), (1.5, 1), (1, 0.5)]
POINTS += [(3, 0), (2.5, 0), (2.5, 0.5)]
GRIDS = "".join(f"GRID,{i},,{x:.1f},{y:.1f},0.\n" for i, (x, y) in enumerate(POINTS, 1))
TRIANGLE = "CTRIA3,2,8,2,9,3\n"


def bulk(cards):
    return f"SOL 101\nCEND\nBEGIN BULK\n{GRIDS}{cards}\nENDDATA\n"


@pytest.mark.parametrize(
    ("cards", "is_axisymmetric"),
    [
        (TRIANGLE + "CPLSTN4,1,7,1,2,3,4", False),
        (TRIANGLE + "CQUAD,1,7,1,2,3,4", False),
        (TRIANGLE + f"CQUAD4* {1:16}{7:16}{1:16}{2:16}*A\n*A      {3:16}{4:16}", False),
        (TRIANGLE + "CQUADX4,1,7,1,2,3,4", True),
        ("CQUAD8,1,7,1,2,3,4,5,6,+A\n+A,7,8,.1,.1\nCTRIA6,2,8,2,9,3,10,11,6", False),
        ("CQUADX8,1,7,1,2,3,4,5,6\n,7,8\nCTRAX6,2,8,2,9,3,10,11,6", True),
        ("CQUADX,1,7,1,2,3,4,5,6,7,8\nCTRIAX6,2,8,2,10,9,11,3,6", True),
    ],
)
def test_no_cell_is_lost(load_text, cards, is_axisymmetric):
    domain, notes = load_text("a.bdf", bulk(cards))
    assert domain.volume == pytest.approx(1.5)
    assert [len(domain.region(number)) for number in (7, 8)] == [2, 1]
    assert any("axisymmetric" in note for note in notes) == is_axisymmetric


@pytest.mark.parametrize(
    "grid",
    [
        "GRID          12                      2.",
        "GRID          12              0.   .2+1",
        f"GRID*   {12:16}{'':16}{'0.0D+00':>16}{'2.0D+00':>16}\n*       {'0.0D+00':>16}",
        "GRID*,12,,0.,0.,-2.",
        "GRID,12,,,,+2.",
    ],
)
def test_blank_fields_and_every_spelling_of_a_number(load_text, grid):
    domain, _ = load_text("a.bdf", bulk(f"{grid}\nCTRIA3,1,1,1,2,12"))
    assert domain.volume == pytest.approx(1)


def test_the_analysis_is_passed_over_and_unused_sets_are_named(load_text):
    cards = "PARAM,POST,-1\nMAT1,1,2.1+5\nSPC1,1,123,1,THRU,4\nRBE2,9,1,123,2\nSET1,1,2,9"
    domain, (note,) = load_text("a.fem", bulk(f"{TRIANGLE}CTRIA3,3,,1,2,3\n{cards}"))
    assert (domain.cells, domain.region_names) == (2, ("8",))
    assert "SET1" in note


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ("CIFQUAD,1,7,1,2,3,4", "CIFQUAD cards"),
        ("=,*1,=,*1,*1,*1", "= cards"),
        ("GRDSET,,4", "local coordinate"),
        ("CTRIA6,1,8,1,2,3,5,,6", "lacks a node"),
        ("BEGIN BULK SUPER=1", "several sections"),
        ("ENDDATA\nBEGIN SUPER=1", "several sections"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(load_text, cards, cause):
    with pytest.raises(InputError, match=cause):
        load_text("a.bdf", bulk(TRIANGLE + cards))

"""The numbers of Exodus's sets and sides."""

import dolfinx
import netCDF4
import numpy as np
import pytest

from spdefenics import Domain, InputError

pytestmark = pytest.mark.usefixtures("quick_readers")

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
QUAD = {1: ("QUAD4", [(1, 2, 3, 4)])}
LEFT, RIGHT = [1, 4], [2, 3]


@pytest.fixture
def exodus(tmp_path):
    def load(points, blocks, node_sets=(), side_sets=(), element_sets=()):
        def put(name, values, kind="i4"):
            sizes = np.shape(values)
            axes = [file.createDimension(f"{name}{i}", size) for i, size in enumerate(sizes)]
            variable = file.createVariable(name, kind, axes)
            variable[:] = values
            return variable

        with netCDF4.Dataset(tmp_path / "a.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
            put("coord", np.transpose(points), "f8")
            kinds = {"eb": blocks, "ns": node_sets, "ss": side_sets, "els": element_sets}
            for kind, listed in kinds.items():
                if listed:
                    put(f"{kind}_prop1", list(listed))
            for index, (kind, nodes) in enumerate(blocks.values(), 1):
                put(f"connect{index}", nodes).elem_type = kind
            for index, number in enumerate(node_sets, 1):
                put(f"node_ns{index}", node_sets[number])
            for index, number in enumerate(element_sets, 1):
                put(f"elem_els{index}", element_sets[number])
            for index, number in enumerate(side_sets, 1):
                cells, sides = zip(*side_sets[number], strict=True)
                put(f"elem_ss{index}", cells), put(f"side_ss{index}", sides)
        return Domain(tmp_path / "a.e")

    return load


def centre(domain, key):
    (point,) = dolfinx.mesh.compute_midpoints(domain.mesh, 1, domain.boundary(key))
    return point[:2].tolist()


@pytest.mark.parametrize(("left", "right"), [(2, 3), (3, 2), (10, 20)])
def test_node_sets_keep_their_numbers(exodus, left, right):
    square = exodus(SQUARE, QUAD, {1: [1], left: LEFT, right: RIGHT})
    assert (centre(square, left), centre(square, right)) == ([0, 0.5], [1, 0.5])
    with pytest.raises(InputError, match="no boundary 1"):
        square.boundary(1)


def test_a_side_set_has_the_first_claim_to_its_number(exodus):
    blocks = QUAD | {2: ("BAR2", [(3, 4)])}
    square = exodus(SQUARE, blocks, {2: LEFT, 4: RIGHT}, {2: [(1, 1)]})
    found = [centre(square, key) for key in (2, 4, "nodeset_2", "block_2")]
    assert found == [[0.5, 0], [1, 0.5], [0, 0.5], [0.5, 1]]


def test_a_set_of_facets_is_not_merged_into_a_side_set(exodus):
    blocks = QUAD | {2: ("BAR2", [(3, 4)])}
    square = exodus(SQUARE, blocks, side_sets={1: [(1, 1)]}, element_sets={7: [2]})
    assert (centre(square, 1), centre(square, "elemset_7")) == ([0.5, 0], [0.5, 1])


@pytest.mark.parametrize(
    ("height", "side", "expected"),
    [(1, 3, [0.5, 0]), (1, 4, [1, 0.5]), (1, 2, [1, 0.5]), (0, 1, [0.5, 0]), (0, 4, [1, 0.5])],
)
def test_a_triangles_sides_in_exoduss_numbering_or_libmeshs(exodus, height, side, expected):
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, height)]
    sheet = exodus(points, {1: ("TRI3", [(1, 2, 3), (4, 1, 3)])}, side_sets={1: [(1, side)]})
    assert centre(sheet, 1) == expected

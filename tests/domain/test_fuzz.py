"""A damaged file is refused, or draws a warning, or still holds the mesh that it held."""

import random
import re

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.transform import Rotation

from spdefenics.runtime.errors import InputError

pytestmark = pytest.mark.usefixtures("quick_readers")

WORDS = b"0 1 2 3 4 7 15 -1 1.5 nan inf 1e308 99999999999 99999999999999999999999 x $End".split()
SOURCES = [
    "square_v22_ascii.msh",
    "square_v22_binary.msh",
    "square_v41_ascii.msh",
    "square_v41_binary.msh",
    "partitioned.msh",
    "interval.msh",
    "quads.msh",
    "tets.msh",
    "text.vtu",
    "packed.vtu",
    "text.xdmf",
]
CONVERSIONS = {"text.vtu": {"binary": False}, "packed.vtu": {}, "text.xdmf": {"data_format": "XML"}}


def mutated(data, rng):
    at, lines = rng.randrange(len(data)), data.splitlines(keepends=True)
    line = rng.randrange(len(lines))
    word = rng.choice(list(re.finditer(rb"[-\w.]+", data)))
    return rng.choice(
        [
            data[:at],
            data[:at] + bytes([rng.randrange(256)]) + data[at + 1 :],
            data[:at] + data[at + rng.randrange(1, 40) :],
            data[:at] + rng.randbytes(rng.randrange(1, 9)) + data[at:],
            data[: word.start()] + rng.choice(WORDS) + data[word.end() :],
            data[: word.start()] + rng.choice(WORDS) + data[word.end() :],
            b"".join(lines[:line] + lines[line + 1 :]),
            b"".join(lines[: line + 1] + lines[line:]),
        ]
    )


def nodes(domain):
    return {tuple(point) for point in domain.to_arrays()["points"]}


@pytest.mark.parametrize("rounds", [40, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SOURCES)
def test_damage_is_never_silent(name, rounds, made, tmp_path, load_quietly):
    source, path = made / name, tmp_path / name
    if name in CONVERSIONS:
        mesh, source = meshio.gmsh.read(made / "square_v41_ascii.msh"), path
        mesh = meshio.Mesh(mesh.points, mesh.cells, cell_data=mesh.cell_data)
        meshio.write(source, mesh, **CONVERSIONS[name])
    data, (original, _) = source.read_bytes(), load_quietly(source)
    rng, refused = random.Random(name), 0
    for _ in range(rounds):
        path.write_bytes(mutated(data, rng))
        try:
            domain, notes = load_quietly(path)
        except InputError as error:
            assert name in str(error)
            refused += 1
            continue
        if not notes:
            assert domain.cells == original.cells
            assert len(domain.exterior_facets) == len(original.exterior_facets)
            # A changed coordinate can give another sound mesh, which no reader could tell.
            if nodes(domain) <= nodes(original):
                assert domain.volume == pytest.approx(original.volume)
    assert refused > rounds / 2


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.integers(0, 2**32), st.sampled_from([2, 3]), st.integers(-9, 9))
def test_numbering_placement_and_units_do_not_matter(
    tmp_path_factory, load_quietly, seed, dim, power
):
    rng = np.random.default_rng(seed)
    points = rng.random((20, dim)) * 10.0**power
    cells = rng.permuted(Delaunay(points).simplices, axis=1)
    hull, tags = ConvexHull(points), rng.choice(10**9, len(points), replace=False) + 1
    placed = Rotation.random(rng=rng).apply(np.pad(points, [(0, 0), (0, 3 - dim)])) + 10.0**power
    groups = rng.integers(1, 3, len(cells))
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(points))]
    lines += [f"{tag} {x} {y} {z}" for tag, (x, y, z) in zip(tags, placed, strict=True)]
    lines += ["$EndNodes", "$Elements", str(len(cells))]
    for label, (group, row) in enumerate(zip(groups, tags[cells], strict=True), 1):
        lines.append(f"{label} {2 * dim - 2} 2 {group} 1 {' '.join(map(str, row))}")
    path = tmp_path_factory.mktemp("mesh") / "random.msh"
    path.write_text("\n".join([*lines, "$EndElements"]))
    domain, _ = load_quietly(path)
    assert domain.volume / hull.volume == pytest.approx(1)
    assert len(domain.exterior_facets) == len(hull.simplices)
    assert len(domain.region(int(groups[0]))) == (groups == groups[0]).sum()

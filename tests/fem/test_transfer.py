from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem

import spdefenics as spde
from spdefenics.fem.space import Space
from spdefenics.fem.transfer import adopt, prolongation

MESHES = Path(__file__).parents[1] / "domain" / "meshes"
DOMAINS = {
    "interval": lambda: spde.Domain.interval(3),
    "disk": lambda: spde.Domain.disk(0.5),
    "cube": lambda: spde.Domain.cube(2),
    **{
        name: lambda name=name: spde.Domain(MESHES / f"{name}.msh")
        for name in ("tets", "quads", "hexes")
    },
}


def values_at(space, array, points):
    function = fem.Function(space.V)
    function.x.array[:] = array
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    return function.eval(padded, space.domain.locate(points)[0].astype(np.int32))[:, 0]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", DOMAINS)
def test_prolongation_keeps_the_function(name, degree):
    domain, rng = DOMAINS[name](), np.random.default_rng(0)
    coarse, fine = Space(domain, degree), Space(domain.refined(2, nested=True), degree)
    array, points = rng.standard_normal(coarse.dofs), rng.uniform(0, 0.6, (200, domain.dim))
    np.testing.assert_allclose(
        values_at(fine, prolongation(coarse, fine) @ array, points),
        values_at(coarse, array, points),
        atol=1e-11,
    )


def test_cellwise_data_keeps_its_jumps_on_a_refined_mesh():
    domain = spde.Domain.square(4)
    data = fem.Function(fem.functionspace(domain.mesh, ("DG", 1, (2,))))
    cells = np.flatnonzero(domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0], 0].max(1) <= 0.5)
    data.interpolate(lambda x: np.array([1 + x[0], x[1]]), cells.astype(np.int32))
    fine = domain.refined(2)
    points = np.random.default_rng(0).random((100, 2))
    found = adopt(fine, data).eval(np.pad(points, ((0, 0), (0, 1))), fine.locate(points)[0])
    np.testing.assert_allclose(found, np.add(points, [1, 0]) * (points[:, :1] < 0.5), atol=1e-13)


def test_data_on_another_mesh_is_interpolated_or_refused():
    data = fem.Function(fem.functionspace(spde.Domain.square(3).mesh, ("Lagrange", 1)))
    data.interpolate(lambda x: x[0] + 2 * x[1])
    adopted = adopt(spde.Domain.square(5), data)
    x = adopted.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(adopted.x.array, x[:, 0] + 2 * x[:, 1], atol=1e-13)
    for other in (spde.Domain.square(5, extent=(0, 2)), spde.Domain.cube(1)):
        with pytest.raises(spde.InputError, match=r"domain\.mesh"):
            adopt(other, data)


def test_data_that_jump_at_the_nodes_keep_their_sides_on_another_mesh():
    twin, domain = spde.Domain.square(4), spde.Domain.square(4)
    step, data = (fem.Function(fem.functionspace(twin.mesh, ("DG", n))) for n in (0, 1))
    step.interpolate(lambda x: 1.0 * (x[0] < 0.25))
    data.interpolate(step)
    problem = spde.Problem(domain, f=data, boundary={"default": {"flux": 0}})
    for refine in (0, 1):
        result = spde.simulate(problem, steps=1, refine=refine, observe={"mass": "u"})
        assert result.samples("mass") == pytest.approx([0.25])

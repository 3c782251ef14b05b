from pathlib import Path

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.fem.space import Space

MESHES = Path(__file__).parents[1] / "domain" / "meshes"


@pytest.mark.parametrize(
    ("degree", "weights"), [(1, np.array([1, 2, 1]) / 4), (2, np.array([1, 4, 2, 4, 1]) / 12)]
)
def test_lumping_an_interval_gives_the_trapezoid_rule_and_simpsons(degree, weights):
    space = Space(spde.Domain.interval(2), degree, lumped=True)
    order = np.argsort(space.coordinates[:, 0])
    np.testing.assert_allclose(space.mass.toarray()[order][:, order], np.diag(weights), atol=1e-15)
    np.testing.assert_allclose((space.white @ space.white.T - space.mass).data, 0, atol=1e-15)


def test_lumped_quadrilaterals_keep_their_area():
    domain = spde.Domain(MESHES / "quads.msh")
    assert Space(domain, 1, lumped=True).weights.sum() == pytest.approx(domain.volume)


@pytest.mark.parametrize(("shape", "cell"), [("square", "triangle"), ("cube", "tetrahedron")])
def test_quadratic_simplices_cannot_be_lumped(shape, cell):
    with pytest.raises(spde.InputError, match=rf"run\.lumped: .*degree 2 on a {cell}"):
        Space(getattr(spde.Domain, shape)(1), 2, lumped=True)

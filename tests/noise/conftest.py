import numpy as np
import pytest

import spdefenics as spde
from spdefenics.blocks.block import new_block
from spdefenics.fem.forms import forms_by_unknown
from spdefenics.fem.space import Space
from spdefenics.noise.builders import builder_of
from spdefenics.noise.site import Site


@pytest.fixture
def field():
    """Build a noise's field on a domain, and leave the unknown's forms on it."""

    def build(domain, noise, *, degree=1, direct=True, lumped=False, plain=True, **equation):
        problem = spde.Problem(domain, noise=noise, **equation)
        forms = forms_by_unknown(problem, Space(domain, degree, lumped, plain=plain))["u"]
        (noise,) = (driver.noise for driver in problem.drivers.values())
        builder, site = builder_of(noise), Site(forms, 1, problem.T, direct, direct)
        built = builder.build(site, noise.modes or builder.choose_modes(site))
        built.forms = forms
        return built

    return build


@pytest.fixture
def as_matrix():
    """Return the linear map from a field's normals to its nodal values."""

    def matrix(field):
        width = 8 * -(-field.size // 8)
        normals, out = new_block(field.size, width), new_block(field.space.dofs, width)
        normals[:] = np.eye(field.size, width)
        for operation in field.colour(normals, out):
            operation()
        return out[:, : field.size]

    return matrix

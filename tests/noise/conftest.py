import numpy as np
import pytest

import spdefenics as spde
from spdefenics.blocks.block import new_block
from spdefenics.fem.forms import forms_by_unknown
from spdefenics.fem.space import Space
from spdefenics.noise.build import build_field


@pytest.fixture
def field():
    """Build a noise's field on a domain, and leave the unknown's forms on it."""

    def build(domain, noise, *, degree=1, direct=True, **equation):
        problem = spde.Problem(domain, noise=noise, **equation)
        forms, noise = (
            forms_by_unknown(problem, Space(domain, degree))["u"],
            problem.equations["u"].noise,
        )
        built = build_field(
            noise, forms, modes=noise.modes, damped=True, direct=direct, direct_eigenproblem=direct
        )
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

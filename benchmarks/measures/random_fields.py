"""Rough Matérn noise by its sparse root, on the square."""

import numpy as np
from baseline import microseconds
from scipy import sparse
from scipy.sparse.linalg import splu
from worker import step_cost

import spdefenics as spde
from measures._heat import Heat, noise_of
from spdefenics.blocks.block import in_turn, new_block

STEPS, SAMPLES, A = 64, 256, 1e-4


def rows():
    noise = spde.MaternNoise(length=0.1, smoothness=0.5)
    problem = spde.Problem(spde.Domain.square(48), a=A, noise=noise)
    field, random = noise_of(problem), np.random.default_rng(0)
    heat, colour = Heat(field.space.V, A, 1 / STEPS), _colouring(field)

    normals, out = (new_block(field.size, 8) for _ in range(2))
    normals[:] = random.standard_normal(normals.shape)
    in_turn(field.colour(normals, out))()
    np.testing.assert_allclose(colour(normals[:, 0]), out[:, 0], atol=1e-9)

    def step():
        heat.dW.x.array[:] = colour(random.standard_normal(field.size) * heat.k**0.5)
        heat.step()

    ours = step_cost(problem, STEPS, SAMPLES, scheme="auto", observe={"q": "u^2"})
    yield "a rough field's sparse root", microseconds(step), ours


def _colouring(field):
    """Return the same root as one sparse product and one triangular solve."""
    parts = []
    for rows, given, weights in field.root.groups:
        i, j = np.nonzero(weights)
        parts.append((weights[i, j], rows.start + i, given[j], given[j] < rows.start))
    values, i, j, is_earlier = map(np.concatenate, zip(*parts, strict=True))
    earlier, own = (
        sparse.csr_array((values[part], (i[part], j[part])), (field.size,) * 2)
        for part in (is_earlier, ~is_earlier)
    )
    factor = splu(sparse.csc_array(sparse.eye_array(field.size) - earlier), "NATURAL", 0)
    by_dof = np.argsort(field.root.order)
    return lambda normals: field.deviations * factor.solve(own @ normals)[by_dof]

"""What every kind of term must do, lumped or not: on blocks it is what DOLFINx assembles."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import spdefenics as spde
from spdefenics.blocks.block import in_turn, new_block
from spdefenics.blocks.compiler import compile_form
from spdefenics.blocks.kernel import assembler
from spdefenics.fem.matrices import assemble
from spdefenics.fem.space import Space
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.flows import terms_of
from spdefenics.fem.terms.ito import iterated_noise, ito_correction
from spdefenics.fem.terms.taming import tamed
from spdefenics.fem.terms.upwinding import upwinded
from spdefenics.model.terms import LINEAR

SQUARE = spde.Domain.square(3)
STATED = {
    "letters": {
        "a": "1 + x",
        "b": ["y", 1],
        "c": "x",
        "f": "sin(u)*x",
        "g": "u^2",
        "boundary": {"left": {"robin": 2, "flux": "y*u"}, "top": {"total_flux": 0}},
    },
    "pde": {"pde": ["du = (laplace(w) - div([u^2, 0]))*dt + div([u, 1]*dW)", "w = x*u"]},
}


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("front", STATED)
def test_a_term_on_blocks_is_plain_assembly(front, lumped):
    problem = spde.Problem(SQUARE, noise=spde.MaternNoise(length=1), **STATED[front])
    s, rng = Symbols(problem, Space(SQUARE, 1, lumped)), np.random.default_rng(0)
    s.k.value[...], dofs = 0.1, s.space.dofs
    terms = [
        *terms_of(problem),
        *ito_correction(problem, {}, s.k),
        *iterated_noise(problem, {}, s.k),
    ]
    terms = upwinded(tamed(terms, problem, s.k), problem, s.space, {"u": 0.05}, None)
    forms = [(term, s.form(term)) for term in terms]
    forms = [(term, form) for term, form in forms if not form.empty()]
    assert len({term.role for term, _ in forms}) >= 4
    for term, form in forms:
        assert [each.number() for each in form.arguments()] == [0] and term.key
        assert (term.role in LINEAR) == any(w in form.coefficients() for w in s.w.values())
        blocks = {each: new_block(dofs, 16) for each in form.coefficients()}
        functions = {each: fem.Function(s.space.V) for each in form.coefficients()}
        for each, block in blocks.items():
            block[:] = rng.normal(size=block.shape)
            functions[each].x.array[:] = block[:, 11]
        expected = fem.assemble_vector(compile_form(ufl.replace(form, functions))).array
        in_turn(assembler(form, blocks, out := new_block(dofs, 16)))()
        np.testing.assert_allclose(out[:, 11], expected, atol=1e-12, err_msg=repr(term))


def test_the_row_sums_are_the_matrix_own():
    problem = spde.Problem(SQUARE, noise=spde.ScalarNoise(), **STATED["letters"])
    s = Symbols(problem, Space(SQUARE, 1))
    found = assemble([term for term in problem.terms if term.role in LINEAR], s)
    np.testing.assert_allclose(found.row_sums, found.matrix.sum(axis=1), atol=1e-13)
    assert found.row_sums.sum() == pytest.approx(1 + 1 / 2 + 2)  # of 1, of c and of robin


def test_a_form_over_the_whole_boundary():
    space = Space(SQUARE, 1)
    out = new_block(space.dofs, 8)
    in_turn(assembler(ufl.TestFunction(space.V) * ufl.ds(space.mesh), {}, out))()
    assert out[:, 0].sum() == pytest.approx(4)

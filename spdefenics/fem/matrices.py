"""The matrices of linear terms, over the rows of all unknowns."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from spdefenics.blocks.block import Array
from spdefenics.fem.symbols import Symbols
from spdefenics.model.terms import Term
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.layout import Layout

# The row's unknown, the column's, and whether the form is other than 0 for a constant.
type Place = tuple[str, str, bool]


@dataclass(frozen=True)
class Assembled:
    """A matrix, and each row's true sum over the columns of its own unknown.

    Strong diffusion adds large entries that should cancel in each row. Their rounding can exceed
    the whole mass, so adding up a row of `matrix` does not give `row_sums`.
    """

    matrix: sparse.csr_array
    row_sums: Array

    def __add__(self, other: "Assembled") -> "Assembled":
        return Assembled(self.matrix + other.matrix, self.row_sums + other.row_sums)

    def __rmul__(self, factor: float) -> "Assembled":
        return self if factor == 1 else Assembled(factor * self.matrix, factor * self.row_sums)

    def without_rounding(self, layout: Layout) -> "Assembled":
        """Return the matrix without entries that are zero but for rounding. They fill a factor.

        Right angles leave many if the mass is lumped. Only those go that join two dofs of one
        unknown, and that neither row's diagonal nor its sum would notice.
        """
        entries = self.matrix.tocoo()
        row, column = entries.coords
        unseen = np.minimum(1e-15 * abs(self.matrix.diagonal()), 1e-13 * self.row_sums)
        kept = abs(entries.data) >= np.minimum(unseen[row], unseen[column])
        kept |= layout.unknown_of[row] != layout.unknown_of[column]
        if kept.all():
            return self
        matrix = sparse.csr_array((entries.data[kept], (row[kept], column[kept])), entries.shape)
        return Assembled(matrix, self.row_sums)


def assemble(terms: Iterable[Term], s: Symbols) -> Assembled:
    """Return the sum of some terms that are linear in `s.w`."""
    layout = s.layout
    sizes, row_sums = layout.sizes, np.zeros(layout.size)
    blocks = {
        row: {name: sparse.csr_array((m, n)) for name, n in sizes.items()}
        for row, m in sizes.items()
    }
    for (row, column, sees_constants), (form, keys) in bilinear_forms(terms, s).items():
        matrix = s.space.matrix(form)
        if not np.isfinite(matrix.data).all():
            raise InputError(
                f"{keys} is not finite everywhere in the domain. Look for a division by zero, or a "
                "root or logarithm of a negative number."
            )
        blocks[row][column] = blocks[row][column] + matrix
        if sees_constants and row == column:
            row_sums[layout.slices[row]] += matrix.sum(axis=1)
    grid = [[*row.values()] for row in blocks.values()]
    return Assembled(
        grid[0][0] if len(grid) == 1 else sparse.block_array(grid, format="csr"), row_sums
    )


def bilinear_forms(terms: Iterable[Term], s: Symbols) -> dict[Place, tuple[ufl.Form, str]]:
    """Return terms that are linear in `s.w` as bilinear forms, each with its keys for messages."""
    keys: defaultdict[Place, list[str]] = defaultdict(list)
    integrals: defaultdict[Place, list[ufl.Integral]] = defaultdict(list)
    for term in terms:
        form = s.form(term)
        for column, w in s.w.items():
            if not form.empty() and w in form.coefficients():
                others = {other: 0.0 for other in s.w.values() if other is not w}
                trial = ufl.TrialFunction(w.ufl_function_space())
                for integral in ufl.replace(expand_derivatives(form), others).integrals():
                    place = term.unknown, column, _holds_value(integral.integrand(), w)
                    integrand = ufl.replace(integral.integrand(), {w: trial})
                    integrals[place].append(integral.reconstruct(integrand))
                    keys[place].append(term.key)
    return {
        place: (ufl.Form(parts), " or ".join(dict.fromkeys(keys[place])))
        for place, parts in integrals.items()
    }


def is_symmetric_term(term: Term, s: Symbols) -> bool:
    """Say whether a term's matrix on its own unknown is surely symmetric."""
    slopes = extract_type(expand_derivatives(s.form(term)), ufl.classes.Grad)
    sloped = {slope.ufl_operands[0] for slope in slopes}
    return term.label == "a" or sloped.isdisjoint([s.tests[term.unknown], s.w[term.unknown]])


def _holds_value(node: Any, w: Any) -> bool:
    """Say whether `w` appears outside a gradient."""
    if isinstance(node, ufl.classes.Grad):
        return False
    return node is w or any(_holds_value(operand, w) for operand in node.ufl_operands)

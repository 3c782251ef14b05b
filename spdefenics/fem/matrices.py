"""The matrices of linear terms, over all unknowns. Row `i * dofs + j` is dof j of unknown i."""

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
from spdefenics.fem.terms.diffusion import Diffusion
from spdefenics.fem.terms.term import Term
from spdefenics.runtime.errors import InputError

# The row's unknown, the column's, and whether the form is other than 0 for a constant.
type Place = tuple[int, int, bool]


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

    def without_rounding(self, dofs: int) -> "Assembled":
        """Return the matrix without entries that are zero but for rounding. They fill a factor.

        Right angles leave many if the mass is lumped. Only those go that join two of one unknown's
        `dofs`, and that neither row's diagonal nor its sum would notice.
        """
        entries = self.matrix.tocoo()
        row, column = entries.coords
        unseen = np.minimum(1e-15 * abs(self.matrix.diagonal()), 1e-13 * self.row_sums)
        kept = abs(entries.data) >= np.minimum(unseen[row], unseen[column])
        kept |= row // dofs != column // dofs
        if kept.all():
            return self
        matrix = sparse.csr_array((entries.data[kept], (row[kept], column[kept])), entries.shape)
        return Assembled(matrix, self.row_sums)

    def restricted(self, P: sparse.csr_array) -> "Assembled":
        """Return Pᵀ matrix P, for a P that keeps constants."""
        return Assembled(sparse.csr_array(P.T @ self.matrix @ P), P.T @ self.row_sums)


def assemble(terms: Iterable[Term], s: Symbols) -> Assembled:
    """Return the sum of some terms that are linear in `s.w`."""
    count, dofs = len(s.w), s.space.dofs
    blocks = [[sparse.csr_array((dofs, dofs))] * count for _ in range(count)]
    row_sums = np.zeros((count, dofs))
    for (row, column, sees_constants), (form, keys) in bilinear_forms(terms, s).items():
        matrix = s.space.matrix(form)
        if not np.isfinite(matrix.data).all():
            raise InputError(
                f"{keys} is not finite everywhere in the domain. Look for a division by zero, or a "
                "root or logarithm of a negative number."
            )
        blocks[row][column] = blocks[row][column] + matrix
        if sees_constants and row == column:
            row_sums[row] += matrix.sum(axis=1)
    whole = blocks[0][0] if count == 1 else sparse.block_array(blocks, format="csr")
    return Assembled(whole, row_sums.ravel())


def bilinear_forms(terms: Iterable[Term], s: Symbols) -> dict[Place, tuple[ufl.Form, str]]:
    """Return terms that are linear in `s.w` as bilinear forms, each with its keys for messages."""
    names, trial, keys = list(s.w), ufl.TrialFunction(s.space.V), defaultdict(list)
    integrals: defaultdict[Place, list[ufl.Integral]] = defaultdict(list)
    for term in terms:
        form = term.form(s)
        for column, w in enumerate(s.w.values()):
            if not form.empty() and w in form.coefficients():
                others = {each: 0.0 for each in s.w.values() if each is not w}
                for integral in ufl.replace(expand_derivatives(form), others).integrals():
                    place = names.index(term.unknown), column, _holds_value(integral.integrand(), w)
                    integrand = ufl.replace(integral.integrand(), {w: trial})
                    integrals[place].append(integral.reconstruct(integrand))
                    keys[place].append(term.key)
    return {
        place: (ufl.Form(own), " or ".join(dict.fromkeys(keys[place])))
        for place, own in integrals.items()
    }


def is_symmetric_term(term: Term, s: Symbols) -> bool:
    """Say whether a term's matrix on its own unknown is surely symmetric."""
    slopes = extract_type(expand_derivatives(term.form(s)), ufl.classes.Grad)
    sloped = {each.ufl_operands[0] for each in slopes}
    return isinstance(term, Diffusion) or sloped.isdisjoint([s.v, s.w[term.unknown]])


def _holds_value(node: Any, w: Any) -> bool:
    """Say whether `w` appears outside a gradient."""
    if isinstance(node, ufl.classes.Grad):
        return False
    return node is w or any(_holds_value(each, w) for each in node.ufl_operands)

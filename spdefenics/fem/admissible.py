"""What a coefficient that changes during a run must keep to, and where a sample's does not."""

import functools
import itertools
from typing import Any, NoReturn

import numpy as np
import ufl
from numpy.typing import NDArray

from spdefenics.blocks.block import Array, in_turn
from spdefenics.blocks.kernel import Blocks, assembler
from spdefenics.blocks.panels import new_values
from spdefenics.fem.probes import NodalValues
from spdefenics.fem.space import Indices, Space, integrate
from spdefenics.fem.symbols import Symbols
from spdefenics.model.placeholders import absolute
from spdefenics.model.terms import Term, is_never_negative
from spdefenics.solvers.solver import Inadmissible

type Lanes = NDArray[np.bool_]  # which of a block's first samples count

_NOT_POSITIVE = (
    "is not positive {}. Keep the factor of the time derivative above 0 for every value that it "
    "meets."
)
_NEGATIVE = (
    "is negative, and so not positive semi-definite, {}. Diffusion cannot run backwards, so keep "
    "it at 0 or above, as max(..., 0) does."
)
_INDEFINITE = (
    "is not symmetric positive semi-definite {}. Keep it symmetric, with no negative eigenvalue."
)


def is_inspected(term: Term) -> bool:
    """Say whether a varying term has a factor that may turn out inadmissible."""
    if term.factor is None:
        return False
    if term.role == "mass":
        return term.reads.arguments == {term.unknown} and term.factor.reads.varies
    return term.label == "a" and not is_never_negative(term.factor.expression)


class Inspection:
    """Tests a term's factor at its quadrature points, for the samples of a block or with a width
    of 1 once for all. That of du must be positive, and a diffusion's positive semi-definite.

    A solution undershoots at a front, and takes a scalar a(u) below 0 with it. So that may be
    negative by as much as the mesh cannot resolve.
    """

    def __init__(self, term: Term, s: Symbols, blocks: Blocks, width: int) -> None:
        assert term.factor is not None
        self._term, self._space, self._blocks = term, s.space, blocks
        self._factor = factor = s.space.tangential(s(term.factor))
        self._may_undershoot = False
        if term.role == "mass":
            conditions, self._fault = [ufl.gt(factor, 0)], _NOT_POSITIVE
        elif factor.ufl_shape:
            conditions, self._fault = _semi_definite(factor), _INDEFINITE
        else:
            conditions, self._fault = [ufl.ge(factor, 0)], _NEGATIVE
            self._may_undershoot = bool(term.factor.reads.unknowns)
        unfit = ufl.conditional(functools.reduce(ufl.And, conditions), 0.0, 1.0)
        form = integrate((unfit * ufl.TestFunction(s.space.V), s.measure(term)))
        self._unfit = new_values(s.space.dofs, width)
        self._find = in_turn(assembler(form, blocks, self._unfit))

    def __call__(self, used: Lanes) -> None:
        """Refuse the first sample that fails."""
        self._find()
        if not self._unfit.any() or not (failed := among(self._unfit.any(axis=0), used)).any():
            return
        if not self._may_undershoot:
            lane = int(failed.argmax())
            self._refuse(lane, abs(self._unfit[:, lane]).argmax())
        nodes, at_nodes = self._by_cell
        values = at_nodes().reshape(*nodes.shape, -1)
        lowest = values.min(axis=0)
        unresolved = (values.max(axis=0) - lowest).max(axis=0)
        if (failed := failed & among(lowest.min(axis=0) < -unresolved / 2, used)).any():
            lane = int(failed.argmax())
            self._refuse(lane, nodes.flat[values[..., lane].argmin()])

    def _refuse(self, lane: int, dof: Any) -> NoReturn:
        fault = self._fault.format(near(self._space.coordinates[dof]))
        raise Inadmissible(lane, advice=f"{self._term.key} {fault}")

    @functools.cached_property
    def _by_cell(self) -> tuple[Indices, NodalValues]:
        """The dofs[node, cell] of the term's cells, and what gives each cell's factor there."""
        space = self._space
        cells = self._term.place.indices(space.domain)
        broken = Space(space.domain, space.degree, broken=True)
        dofs = broken.dofmap[cells].T.ravel()
        values = NodalValues(broken, self._factor, broken.dx(cells), dofs, self._blocks)
        return space.dofmap[cells].T, values


def _semi_definite(a: Any) -> list[Any]:
    """Return the conditions under which a matrix is symmetric and has no negative eigenvalue."""
    axes, conditions = range(a.ufl_shape[0]), []
    rounding = 1e-12 * absolute(ufl.tr(a))
    raised = a + rounding * ufl.Identity(len(axes))
    for kept in (c for size in axes for c in itertools.combinations(axes, size + 1)):
        minor = ufl.as_matrix([[raised[i, j] for j in kept] for i in kept])
        scale = rounding * ufl.tr(a) ** (len(kept) - 1) if len(kept) > 2 else 0
        conditions.append(ufl.ge(ufl.det(minor) + scale, 0))
    for i, j in itertools.combinations(axes, 2):
        conditions.append(ufl.le(absolute(a[i, j] - a[j, i]), rounding))
    return conditions


def among(verdicts: Any, used: Lanes) -> Lanes:
    """Return a verdict for each sample that is `used`. A single one stands for all."""
    return np.asarray(used & verdicts[: len(used)])


def near(point: Array) -> str:
    """Return a place, for a message."""
    return f"near ({', '.join(f'{x:.3g}' for x in point)})"

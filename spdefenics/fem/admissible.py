"""What a coefficient that changes during a run must keep to, and where a sample's does not."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any, Self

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

type Lanes = NDArray[np.bool_]  # which of a block's first samples count


@dataclass(frozen=True)
class Requirement:
    """All `conditions` must hold at the quadrature points of `dx`, which covers `cells`.

    A solution undershoots at a front, and takes an a(u) below 0 with it. So where `value` is
    given, it may be negative by as much as the mesh cannot resolve.
    """

    fault: str
    remedy: str
    conditions: list[Any]
    dx: ufl.Measure
    cells: Indices
    value: Any = None

    @classmethod
    def positive(cls, m: Any, dx: ufl.Measure, cells: Indices) -> Self:
        """Return the requirement on the factor of du."""
        remedy = "Keep the factor of the time derivative above 0 for every value that it meets."
        return cls("is not positive", remedy, [ufl.gt(m, 0)], dx, cells)

    @classmethod
    def semi_definite(cls, a: Any, dx: ufl.Measure, cells: Indices, *, nonlinear: bool) -> Self:
        """Return the requirement on diffusion."""
        remedy = "Diffusion cannot run backwards, so keep it at 0 or above, as max(..., 0) does."
        if not a.ufl_shape:
            fault = "is negative, and so not positive semi-definite,"
            return cls(fault, remedy, [ufl.ge(a, 0)], dx, cells, a if nonlinear else None)
        axes, conditions = range(a.ufl_shape[0]), []
        rounding = 1e-12 * absolute(ufl.tr(a))
        raised = a + rounding * ufl.Identity(len(axes))
        for kept in (c for size in axes for c in itertools.combinations(axes, size + 1)):
            minor = ufl.as_matrix([[raised[i, j] for j in kept] for i in kept])
            scale = rounding * ufl.tr(a) ** (len(kept) - 1) if len(kept) > 2 else 0
            conditions.append(ufl.ge(ufl.det(minor) + scale, 0))
        for i, j in itertools.combinations(axes, 2):
            conditions.append(ufl.le(absolute(a[i, j] - a[j, i]), rounding))
        remedy = "Keep it symmetric, with no negative eigenvalue."
        return cls("is not symmetric positive semi-definite", remedy, conditions, dx, cells)


class Inspection:
    """Tests a requirement for the samples of a block, or with a width of 1 once for all."""

    def __init__(self, requirement: Requirement, space: Space, blocks: Blocks, width: int) -> None:
        self.requirement, self._space, self._blocks = requirement, space, blocks
        unfit = ufl.conditional(functools.reduce(ufl.And, requirement.conditions), 0.0, 1.0)
        form = integrate((unfit * ufl.TestFunction(space.V), requirement.dx))
        self._unfit = new_values(space.dofs, width)
        self._find = in_turn(assembler(form, blocks, self._unfit))

    def __call__(self, used: Lanes) -> tuple[int, Array] | None:
        """Return the first sample that fails, and a point where it does."""
        self._find()
        if not self._unfit.any() or not (failed := among(self._unfit.any(axis=0), used)).any():
            return None
        if self.requirement.value is None:
            lane = int(failed.argmax())
            return lane, self._space.coordinates[abs(self._unfit[:, lane]).argmax()]

        nodes = self._space.dofmap[self.requirement.cells]
        values = self._at_nodes().reshape(nodes.shape[1], len(nodes), -1)
        lowest = values.min(axis=0)
        unresolved = (values.max(axis=0) - lowest).max(axis=0)
        if not (failed := failed & among(lowest.min(axis=0) < -unresolved / 2, used)).any():
            return None
        lane = int(failed.argmax())
        return lane, self._space.coordinates[nodes.T.flat[values[..., lane].argmin()]]

    @functools.cached_property
    def _at_nodes(self) -> NodalValues:
        """Gives the value at each cell's own nodes, as [(node, cell), sample]."""
        cells, broken = (
            self.requirement.cells,
            Space(self._space.domain, self._space.degree, broken=True),
        )
        dofs = broken.dofmap[cells].T.ravel()
        return NodalValues(broken, self.requirement.value, broken.dx(cells), dofs, self._blocks)


def among(verdicts: Any, used: Lanes) -> Lanes:
    """Return a verdict for each sample that is `used`. A single one stands for all."""
    return np.asarray(used & verdicts[: len(used)])


def requirement_of(term: Term, s: Symbols) -> Requirement | None:
    """Return what the factor of a diffusion, or of an unknown's own differential, must keep to."""
    if term.factor is None:
        return None
    factor, cells = s(term.factor), term.place.indices(s.space.domain)
    if term.role == "mass" and term.reads.arguments == {term.unknown} and term.factor.reads.varies:
        return Requirement.positive(factor, s.measure(term), cells)
    if term.label != "a" or is_never_negative(term.factor.expression):
        return None
    a, nonlinear = s.space.tangential(factor), bool(term.factor.reads.unknowns)
    return Requirement.semi_definite(a, s.measure(term), cells, nonlinear=nonlinear)

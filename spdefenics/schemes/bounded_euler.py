"""Euler's scheme for a problem with bounds."""

from spdefenics.blocks.block import Operation
from spdefenics.stepping.bounds import Bounds
from spdefenics.stepping.system import System


class BoundedEuler:
    """A kick of noise that keeps the bounds, and then a lumped Euler step without noise."""

    implicit = memoryless = damps = accountable = True

    def bind(self, s: System, k: float) -> list[Operation]:
        bounds, rhs = Bounds(s), s.scratch()
        s.discrete.notes[:] = bounds.warnings()
        return [
            *bounds.kick(),
            s.load(s.mass(s.u) + k * s.drift(s.u), rhs),
            s.solver(s.mass() + k * s.operator(), rhs, s.u),
            *map(bounds.limiter, s.problem.bounds),
        ]

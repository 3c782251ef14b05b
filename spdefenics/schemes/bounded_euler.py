"""Euler's scheme for a problem with bounds."""

from spdefenics.blocks.block import Operation
from spdefenics.schemes.orders import first_order
from spdefenics.stepping.bounds import Bounds
from spdefenics.stepping.system import System


class BoundedEuler:
    """A kick of noise that keeps the bounds, and then a lumped Euler step without noise."""

    implicit = memoryless = accountable = True
    orders = staticmethod(first_order)

    def bind(self, s: System, k: float) -> list[Operation]:
        bounds, rhs, left = Bounds(s), s.scratch(), s.mass() + k * s.operator()
        return [
            *bounds.kick(),
            s.load(s.mass(s.u) + k * s.drift(s.u), rhs),
            s.solver(left, rhs, s.u),
            bounds.limiter(),
        ]

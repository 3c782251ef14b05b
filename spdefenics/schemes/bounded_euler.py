"""Euler's scheme for a problem with bounds."""

from spdefenics.blocks.block import Operation
from spdefenics.stepping.matching import kick
from spdefenics.stepping.system import System


class BoundedEuler:
    """A kick of noise that keeps the bounds, and then a lumped Euler step without noise."""

    memoryless = damps = accountable = True

    def bind(self, s: System, k: float) -> list[Operation]:
        rhs, *_ = (s.scratch() for _ in range(3))  # a stored outflow has a row for each
        return [
            *kick(s),
            s.load(s.mass(s.u) + k * s.drift(s.u), rhs),
            s.solver(s.mass() + k * s.operator(), rhs, s.u),
        ]

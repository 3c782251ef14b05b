"""Linearly implicit Euler."""

from spdefenics.blocks.block import Operation
from spdefenics.schemes.orders import first_order
from spdefenics.stepping.system import System


class Euler:
    """(M + kA) Uⁿ = M Uⁿ⁻¹ + k f + g ΔW."""

    implicit = memoryless = True
    ends_with_full_solve = True  # so linear lines without dt hold after a step
    orders = staticmethod(first_order)

    def bind(self, s: System, k: float) -> list[Operation]:
        rhs = s.scratch()
        return [
            s.load(s.mass(s.u) + k * s.drift(s.u) + s.noise(s.u), rhs),
            s.solver(s.mass() + k * s.operator(), rhs, s.u),
        ]

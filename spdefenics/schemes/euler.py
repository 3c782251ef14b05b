"""Linearly implicit Euler."""

from spdefenics.blocks.block import Operation
from spdefenics.stepping.system import System


class Euler:
    """(M + kA) Uⁿ = M Uⁿ⁻¹ + k f + g ΔW."""

    memoryless = damps = ends_with_full_solve = True

    def bind(self, s: System, k: float) -> list[Operation]:
        rhs = s.scratch()
        return [
            s.load(s.mass(s.u) + k * s.drift(s.u) + s.noise(s.u), rhs),
            s.solver(s.mass() + k * s.operator(), rhs, s.u),
        ]

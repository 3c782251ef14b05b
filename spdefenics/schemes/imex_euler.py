"""Naik and Tripathi's recursion."""

from spdefenics.blocks.block import Operation
from spdefenics.stepping.system import System


class ImexEuler:
    """(M + kK) Uⁿ = (M − kC) Uⁿ⁻¹ + k f + g ΔW: b and c are explicit."""

    memoryless = damps = explicit_transport = True

    def bind(self, s: System, k: float) -> list[Operation]:
        rhs = s.scratch()
        return [
            s.load(s.mass(s.u) + k * (s.drift(s.u) - s.transport(s.u)) + s.noise(s.u), rhs),
            s.solver(s.mass() + k * s.stiffness(), rhs, s.u),
        ]

"""Milstein's scheme, for noise that commutes."""

from spdefenics.blocks.block import Operation
from spdefenics.stepping.scheme import Orders, Roughness, first_order
from spdefenics.stepping.system import System


class Milstein:
    """Euler's step, with ½ g ∂g/∂u (ΔW² − E ΔW²) added."""

    memoryless = damps = True

    def orders(self, noise: Roughness) -> Orders:
        return first_order(noise._replace(multiplicative=False))

    def bind(self, s: System, k: float) -> list[Operation]:
        rhs, noise = s.scratch(), s.noise(s.u) + s.iterated_noise(s.u)
        return [
            s.load(s.mass(s.u) + k * s.drift(s.u) + noise, rhs),
            s.solver(s.mass() + k * s.operator(), rhs, s.u),
        ]

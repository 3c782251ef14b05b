"""Crank–Nicolson, with Heun's corrector for the drift and damped steps where data are rough."""

from spdefenics.blocks.block import Operation
from spdefenics.schemes.fast_step import damped, fast_step, trapezoidal
from spdefenics.stepping.scheme import Orders, Roughness, first_order
from spdefenics.stepping.system import System


class CrankNicolson:
    """(M + kA/2) Uⁿ = (M − kA/2) Uⁿ⁻¹ + k f + g ΔW, which has the exact stationary covariance."""

    implicit = memoryless = keeps_variances = can_be_bounded = True
    matrices = 2  # the damped step's and the plain one's

    def orders(self, noise: Roughness) -> Orders:
        if not noise.present:
            return Orders(2.0, 2.0)
        weak = 1.0 if noise.multiplicative else min(1 + noise.regularity, 2.0)
        return Orders(first_order(noise).strong, weak)

    def bind(self, s: System, k: float) -> list[Operation]:
        if s.discrete.settings.plain:
            if not s.discrete.data_jumps.are_possible:
                return trapezoidal(s, k)[0]
            return [s.when(s.data_jump, damped(s, k), trapezoidal(s, k)[0])]
        step = fast_step(s, k)
        return step.operations

"""A step that is a polynomial in X = (1 + γkA)⁻¹, and so takes several solves with one factor."""

from collections.abc import Sequence

from spdefenics.blocks.block import Operation
from spdefenics.stepping.algebra import Sum
from spdefenics.stepping.system import System


def rational_step(
    s: System, k: float, gamma: float, decay: Sequence[float], noise: Sequence[float]
) -> list[Operation]:
    """Bind Uⁿ = R Uⁿ⁻¹ + A⁻¹(1 − R) f + S g ΔW, which keeps steady states.

    R = Σ decay[j] Xʲ⁺¹, whose coefficients add up to 1, and S = Σ noise[j] Xʲ⁺¹.
    """
    old, drift, kick, rhs, inner = (s.scratch() for _ in range(5))
    left = s.mass() + gamma * k * s.operator(after=k / 2)
    operations = [
        s.load(s.mass(s.u), old),
        s.load(s.drift(s.u, after=k / 2), drift),
        s.load(s.noise(s.u, after=k / 2), kick),
    ]
    later = Sum()
    for j in reversed(range(len(decay))):  # Horner's rule
        share = float(sum(decay[j:])) if j else 1.0
        total = later + decay[j] * old + gamma * k * share * drift + noise[j] * kick
        operations += [
            s.load(total, rhs),
            s.solver(left, rhs, inner if j else s.u, after={k: share}),
        ]
        later = s.mass(inner)
    return operations

"""A step that is a polynomial in X = (1 + γkA)⁻¹, and so takes several solves with one factor."""

from numpy.polynomial import Chebyshev

from spdefenics.blocks.block import Operation
from spdefenics.stepping.algebra import Sum
from spdefenics.stepping.system import System

X = Chebyshev.identity(domain=[0, 1])


def rational_step(
    s: System, k: float, gamma: float, decay: Chebyshev, noise: Chebyshev
) -> list[Operation]:
    """Bind Uⁿ = R Uⁿ⁻¹ + A⁻¹(1 − R) f + S g ΔW, which keeps steady states.

    R is `decay` and S is `noise`, series in `X` that vanish at 0, with R(1) = 1. They are summed by
    Clenshaw's rule: in powers of X, coefficients near 1e6 would cancel, and six digits be lost.
    """
    old, drift, kick, rhs, inner, *sums = (s.scratch() for _ in range(7))
    left = s.mass() + gamma * k * s.operator(after=k / 2)
    operations = [
        s.load(s.mass(s.u), old),
        s.load(s.drift(s.u, after=k / 2), drift),
        s.load(s.noise(s.u, after=k / 2), kick),
    ]
    of_old = (decay // X).coef.tolist()
    of_kick = (noise // X).coef.tolist() + [0.0] * len(of_old)
    later, shares = [Sum(), Sum()], [0.0, 0.0]  # the last two sums, and a steady state's part
    for j in reversed(range(len(of_old))):
        twice = 2 if j else 1
        share = of_old[j] + twice * shares[0] - shares[1] if j else 1.0
        total = of_old[j] * old + of_kick[j] * kick - twice * later[0] - later[1]
        total += gamma * k * (share + twice * shares[0] + shares[1]) * drift
        if later[0].summands:
            total += 2 * twice * s.mass(inner)
        operations.append(s.load(total, rhs))
        if j:
            operations.append(s.load(rhs, sums[j % 2]))  # the solve uses up its own copy
        operations.append(s.solver(left, rhs, inner if j else s.u, after={k: share}))
        later, shares = [sums[j % 2], later[0]], [share, shares[0]]
    return operations

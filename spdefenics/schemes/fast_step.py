"""The step of second order that all samples take together, with one shared factor."""

from typing import NamedTuple

from spdefenics.blocks.block import Operation
from spdefenics.schemes.rational import X, rational_step
from spdefenics.stepping.algebra import State, Sum
from spdefenics.stepping.system import System


class FastStep(NamedTuple):
    """The `operations` take `s.u` one step further.

    If the equation is not linear, they leave the state before the step in `old`, and in
    `predictor` the guess of the new state that the last corrector improved.
    """

    operations: list[Operation]
    old: State | None = None
    predictor: State | None = None


def fast_step(s: System, k: float) -> FastStep:
    """Bind the step."""
    plain, predictor = trapezoidal(s, k)
    if predictor:
        old = s.scratch()
        return FastStep([s.load(s.u, old), *plain], old, predictor)
    if not s.discrete.data_jumps.are_possible:
        return FastStep(plain)
    return FastStep([s.when(s.data_jump, damped(s, k), plain)])


def damped(s: System, k: float) -> list[Operation]:
    """X³(2 − X) is of second order too, but damps the stiff modes, which would ring."""
    return rational_step(s, k, 0.5, decay=X**3 * (2 - X), noise=X)


def trapezoidal(s: System, k: float) -> tuple[list[Operation], State | None]:
    """Bind Crank–Nicolson's step with Heun's corrector, and return its predictor too.

    It solves for the mean of the two states, so that no product with A can round M away.
    """
    rhs, mean = s.scratch(), s.scratch()
    # Itô's integral needs the mass, which divides the noise, at the old state.
    moves = s.reads_unknowns("mass") and not s.problem.drivers
    left = s.mass(at=mean if moves else s.u) + k / 2 * s.operator(after=k / 2, at=mean)

    def stage(total: Sum, out: State) -> list[Operation]:
        solve = s.solver(left, rhs, mean, after={0: 0.5, k: 0.5})
        total += s.mass(s.u, at=mean) if moves else Sum()
        return [s.load(total, rhs), solve, s.load(2 * mean - s.u, out)]

    known = (Sum() if moves else s.mass(s.u)) + s.noise(s.u, after=k / 2) / 2
    if not (moves or s.reads_unknowns("drift") or s.reads_unknowns("operator")):
        return stage(known + k / 2 * s.drift(s.u, after=k / 2), s.u), None
    base, drift, guess = s.scratch(), s.scratch(), s.scratch()
    return [
        s.load(s.u, mean),
        s.load(known, base),
        s.load(s.drift(s.u, after=k / 2), drift),
        *stage(base + k / 2 * drift, guess),
        *stage(base + k / 4 * (drift + s.drift(guess, after=k / 2)), s.u),
    ], guess

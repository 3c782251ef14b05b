"""Crank–Nicolson, with Heun's corrector for the drift and damped steps where data are rough."""

from spdefenics.blocks.block import Operation
from spdefenics.schemes.fast_step import fast_step
from spdefenics.schemes.rational import X, rational_step
from spdefenics.stepping.algebra import State, Sum
from spdefenics.stepping.guard import Guard, robust_step
from spdefenics.stepping.scheme import Orders, Roughness, first_order, is_guarded
from spdefenics.stepping.system import System


class CrankNicolson:
    """(M + kA/2) Uⁿ = (M − kA/2) Uⁿ⁻¹ + k f + g ΔW, which has the exact stationary covariance."""

    memoryless = accountable = keeps_variances = can_be_bounded = guarded = True
    corrects_drift = True
    matrices = 2  # the damped step's and the plain one's

    def orders(self, noise: Roughness) -> Orders:
        if not noise.present:
            return Orders(2.0, 2.0)
        weak = 1.0 if noise.multiplicative else min(1 + noise.regularity, 2.0)
        return Orders(first_order(noise).strong, weak)

    def bind(self, s: System, k: float) -> list[Operation]:
        if s.discrete.settings.plain:
            return self._plain(s, k)
        if not is_guarded(s.discrete.settings, self):
            return fast_step(s, k).operations
        if s.reads_unknowns("mass"):
            s.discrete.measures.add("a balance of what is stored")
            return [robust_step(s)]
        step = fast_step(s, k)
        if not step.old and s.discrete.rejections:  # a linear step may yet ring past a bound
            old = s.scratch()
            operations = [s.load(s.u, old), *step.operations]
            step = step._replace(operations=operations, old=old, predictor=s.u)
        transport = s.discrete.transport
        only_flows = transport and transport.is_on and transport.is_all_that_is_nonlinear
        if not (step.old and step.predictor) or only_flows:
            return step.operations
        s.discrete.measures.add("implicit sub-steps where needed")
        return [Guard(s, step.operations, step.left, step.old, step.predictor)]

    def _plain(self, s: System, k: float) -> list[Operation]:
        if not s.discrete.data_jumps.are_possible:
            return self._undamped(s, k)
        # X³(2 − X) is of second order too, but damps the stiff modes, which would ring. The noise
        # enters as in any other step.
        damped = rational_step(s, k, 0.5, decay=X**3 * (2 - X), noise=X)
        return [s.when(s.data_jump, damped, self._undamped(s, k))]

    def _undamped(self, s: System, k: float) -> list[Operation]:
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
            return stage(known + k / 2 * s.drift(s.u, after=k / 2), s.u)
        base, drift, guess = s.scratch(), s.scratch(), s.scratch()
        return [
            s.load(s.u, mean),
            s.load(known, base),
            s.load(s.drift(s.u, after=k / 2), drift),
            *stage(base + k / 2 * drift, guess),
            *stage(base + k / 4 * (drift + s.drift(guess, after=k / 2)), s.u),
        ]

"""Newton's method, and what is tried in turn for the samples on which it fails."""

import numpy as np

from spdefenics.fem.admissible import Lanes
from spdefenics.stepping.damping import Continuation, Damped
from spdefenics.stepping.nonlinear import Nonlinear


class Newton:
    """Solves some equations. If it `keeps_signs`, an unknown with a pole or a root stays at 0 or
    above, where it starts so and its equation allows that.

    Attributes:
        forced: The samples that last failed because their equation drives them past a bound.
    """

    def __init__(self, equations: Nonlinear, *, keeps_signs: bool = False) -> None:
        self._equations, self._region = equations, equations.region
        self._keeps_signs = keeps_signs and bool(self._region.singular)
        self.forced = np.zeros(equations.x.shape[1], bool)

    @np.errstate(all="ignore")
    def __call__(self, lanes: Lanes) -> Lanes:
        """Solve for some samples, from their present values. Those that fail are left there, and
        are returned."""
        x, rows, layout = self._equations.x, self._equations.rows, self._equations.layout
        self._region.project(lanes)
        guess, lost = x.copy(), lanes.copy()

        def attempt(method: type[Damped], lanes: Lanes, *, wary: bool = True) -> None:
            if not lanes.any():
                return
            solved = method(self._equations, lanes, wary=wary)()
            if not wary:
                solved &= ~self._region.straddles()
            is_forced = self._region.is_forced(self._equations.residual)
            self.forced |= solved & is_forced
            lost[solved & ~is_forced] = False
            np.copyto(x, guess, where=lost)

        if self._keeps_signs:
            self._region.keep_signs(self._equations.residual)
            attempt(Damped, lost)
            self._region.release()
        self.forced.fill(False)
        for method in Damped, Continuation:
            attempt(method, lost & ~self.forced)
        if not lost.any():
            return lost
        # At 0 a logarithm has no value, rounding may hide a weak slope, and a bound may hold fast.
        unguessed = layout.sum(np.count_nonzero(guess[rows], axis=0)) == 0
        for method in Damped, Continuation:
            x[np.ix_(rows, again := lost & (unguessed | self.forced))] = (
                self._region.inner_values()[layout.unknown_of[rows], None]
            )
            attempt(method, again)
        # The whole solution may lie on another side of a pole than the guess.
        for method in (Damped, Continuation) if self._region.dividing else ():
            attempt(method, lost & ~self.forced, wary=False)
        return lost

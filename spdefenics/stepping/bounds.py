"""Keep every node of every sample within its bounds, without the bias of clamping."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spdefenics.blocks.block import Operation, in_turn
from spdefenics.model.bounds import SIDES, UNBOUNDED, Range
from spdefenics.model.natural_bounds import acts_at_nodes
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.binding import Branch
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.limiter import Limiter
from spdefenics.stepping.matching import Matching, spread_of
from spdefenics.stepping.scheme import traits_of

_TIMES = (0.0, 0.137, 0.41, 0.773, 1.0)  # shares of T at which g is tried


class Bounds:
    """Wraps a lumped system's steps, and refuses stated bounds that they cannot keep."""

    def __init__(self, s: DiscreteSystem) -> None:
        if stated := {name: s.problem.bounds[name] for name in s.kept if name in s.problem.bounds}:
            _require_nodal(s, stated)
            _require_vanishing(s, stated)
        self.limiter = Limiter(s)
        is_wrapped = traits_of(s.resolution.scheme).can_be_bounded  # or else it has its own kick
        self._matching = Matching(s) if is_wrapped and s.near_bounds is not None else None
        for name, kept in s.kept.items() if not s.settings.plain else ():
            for side, edge in kept.range.finite():
                is_stated = stated.get(name, UNBOUNDED)[side] == edge
                how = "" if is_stated else "inferred "
                s.measures.add(f"{how}{SIDES[side]} bound {name} {'≥≤'[side]} {edge:g}")

    def around(self, step: Sequence[Operation]) -> Operation:
        """Bind a scheme's step, with matched increments before it and the limiter after it."""
        return _Bounded(lambda: True, step, (), self.limiter, self._matching)


@dataclass(eq=False)
class _Bounded(Branch):
    """A branch that is always taken, so that outflow can follow the step inside it."""

    limiter: Limiter
    matching: Matching | None

    def __call__(self) -> None:
        self.limiter.before_step()
        if self.matching:
            self.matching.around(super().__call__)
        else:
            super().__call__()
        self.limiter(self.matching)


def _require_nodal(s: DiscreteSystem, stated: dict[str, Range]) -> None:
    for term in s.problem.terms:
        if term.role == "mass" and term.reads.varies:
            raise InputError(
                f"{next(iter(stated.values())).key(0)}: bounds need a factor of "
                f"d{term.unknown} that depends on position only. Divide the equation by the "
                "rest, or leave the bounds out."
            )
        if term.role == "noise" and term.unknown in stated and not acts_at_nodes(s.problem, term):
            raise InputError(
                f"{stated[term.unknown].key(0)}: bounds are kept node by node, so the noise of "
                f"{term.key} cannot be poisson or vector, nor meet a gradient or a div. Leave the "
                "bounds out."
            )


def _require_vanishing(s: DiscreteSystem, stated: dict[str, Range]) -> None:
    """Refuse a noise that does not vanish at the bounds."""
    trial, out, rng = s.u.like(), s.u.like(), np.random.default_rng(0)

    def size(load: Operation, name: str) -> float:
        sizes = []
        for share in _TIMES:
            s.loads.clock[()] = share * s.problem.T
            load()
            out.block[s.dirichlet.fixed] = 0
            sizes.append(abs(out[name]).max(initial=0))
        s.loads.clock[()] = 0
        return float(np.max(sizes))

    for name, bounds in stated.items():
        for noise in s.problem.equations[name].noise_names:
            load = in_turn(s.loads.bind(spread_of(s, noise, trial), out))
            for other, values in trial.by_unknown.items():
                span = stated.get(other, Range(0.0, np.inf))
                values[:] = span.inside(rng.uniform(0.1, 0.9, values.shape[1:]))
            usual = np.nan_to_num(size(load, name))
            for side, edge in bounds.finite():
                trial[name][:] = edge
                if not size(load, name) <= 1e-7 * usual:  # a root makes 1e-8 of rounding
                    raise InputError(
                        f"{bounds.key(side)}: the noise's factor g does not vanish where {name} = "
                        f"{edge:g}, so no solution keeps this bound. Give g, and any boundary's "
                        "noise, a factor that does, or leave the bound out."
                    )

"""Steps of second order that damp stiff modes, as a chain of Euler steps with one factor."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spdefenics.blocks.block import Operation
from spdefenics.model.terms import LINEAR
from spdefenics.stepping.algebra import State, Sum
from spdefenics.stepping.system import System

type States = Callable[[str], State]  # scratch states by name, which a step's branches share


@dataclass(frozen=True)
class Chain:
    """Stage j is an Euler step of size γk from (1 − c) Uⁿ⁻¹ + c Uʲ⁻¹, with c = `weights[j]`."""

    gamma: float
    weights: tuple[float, ...]

    @classmethod
    def of_second_order(cls, gamma: float, highest: Sequence[float] = ()) -> "Chain":
        """Return the chain that multiplies a mode by c₂X² + c₃X³ + …, for X = 1/(1 + γkλ).

        The order decides c₂, c₃ and c₄. `highest` are the others.
        """
        n = np.arange(2, 5 + len(highest))
        moments = np.array([n**0, gamma * n, gamma**2 * n * (n + 1)])
        lowest = np.linalg.solve(moments[:, :3], 1 - moments[:, 3:] @ highest)
        tails = np.cumsum([0, *lowest, *highest][::-1])
        return cls(gamma, (0.0, *(tails[:-1] / tails[1:]).tolist()))

    def stages(self) -> Iterator[tuple[float, float]]:
        """Yield each stage's weight, and the share of the step that it reaches."""
        time = 0.0
        for weight in self.weights[:-1]:
            time = weight * time + self.gamma
            yield weight, time
        yield self.weights[-1], 1.0


_EARLY = 0.01  # Dirichlet data are read this far into a step, past a jump at its start
_GAMMA = 1 - 0.5**0.5
SDIRK = Chain(_GAMMA, (0.0, 1 / _GAMMA - 1))  # Alexander's L-stable method
# Of the A-stable chains of eight stages that keep the sign under diffusion on grids in 1D to 3D,
# this one is nearest to exp(−kλ), within 0.012. A linear program found it.
DAMPED_SDIRK = Chain.of_second_order(_GAMMA, (-38.9268, 22.63639, -6.96873, 0.90327))
DAMPED_TRAPEZOIDAL = Chain.of_second_order(0.5)  # X³(2 − X), with Crank–Nicolson's factor


def is_nonlinear(s: System) -> bool:
    """Say whether a step needs a predictor and a corrector."""
    return s.reads_unknowns("drift") or s.reads_unknowns("operator")


def reads_time(s: System, *roles: str) -> bool:
    """Say whether the terms of some roles depend on t."""
    return any(term.reads.t for term in s.problem.terms if term.role in roles)


def chain_step(s: System, k: float, chain: Chain, states: States, noise: Sum) -> list[Operation]:
    """Bind a step. If it is not linear, it leaves its predictor in the state "guess".

    The sources are linear in time, with the right mean and the right end, and the last stage has
    the operator of the end. So slow modes keep their totals, and stiff ones end in balance.
    """
    rhs, stage, short = states("rhs"), states("stage"), chain.gamma * k
    guess = states("guess") if is_nonlinear(s) else s.u
    operations, moves = list[Operation](), s.reads_unknowns("operator")
    # With two stages, a source makes up for a varying operator, which saves a factorisation. Rough
    # data would let its rounding through, so a longer chain begins with an earlier operator.
    is_short, early = len(chain.weights) == 2, (0.5 - chain.gamma) / (1 - chain.gamma)

    def loaded(total: Sum, name: str) -> State:
        operations.append(s.load(total, states(name)))
        return states(name)

    def drift(state: State, name: str) -> tuple[Sum, Sum]:
        """Return the drift's mean over the step, and its value at the end."""
        if not s.has_drift():
            return Sum(), Sum()
        mean = loaded(s.drift(state, after=k / 2), name)
        return mean, loaded(s.drift(state, after=k), "end") if reads_time(s, "drift") else mean

    def lag(*at: State) -> Sum:
        """Return what the operator of the end takes from the old state beyond its mean."""
        if not (is_short and (reads_time(s, *LINEAR[1:]) or (len(at) > 1 and moves))):
            return Sum()
        mean = sum((s.operator(s.u, after=k / 2, at=state) for state in at), Sum()) / len(at)
        return loaded(s.operator(s.u, after=k, at=guess) - mean, "lag")

    def solve(mean: Sum, end: Sum, out: State) -> None:
        first = last = s.mass() + short * s.operator(after=k, at=guess)
        if not is_short:
            at = loaded((1 - early) * s.u + early * guess, "middle") if moves else s.u
            first = s.mass() + short * s.operator(after=early * k, at=at)
        for weight, time in chain.stages():
            total = s.mass((1 - weight) * s.u + weight * stage)
            total += short * ((2 - 2 * time) * mean + (2 * time - 1) * end)
            if time == 1:
                operations.extend([s.load(total + noise, rhs), s.solver(last, rhs, out)])
            else:
                share = (1 - time) / (1 - _EARLY)
                data = {_EARLY * k: share, k: 1 - share}
                operations.extend([s.load(total, rhs), s.solver(first, rhs, stage, after=data)])

    if moves:
        loaded(s.u, "guess")
    mean, end = drift(s.u, "drift")
    solve(mean + lag(s.u), end, guess)
    if guess is not s.u:
        later, end = drift(guess, "later")
        solve((mean + later) / 2 + lag(s.u, guess), end, s.u)
    return operations

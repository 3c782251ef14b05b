"""The step of second order that all samples take together, with one shared factor.

Only Crank–Nicolson's step keeps a stiff mode's variance and a wave's energy. Where there is
neither, an L-stable step takes its place, under which nothing rings.
"""

import functools
from typing import NamedTuple

import numpy as np

from spdefenics.blocks.block import Array, Operation, in_turn
from spdefenics.runtime.layout import Layout
from spdefenics.schemes.stages import (
    DAMPED_SDIRK,
    DAMPED_TRAPEZOIDAL,
    SDIRK,
    States,
    chain_step,
    is_nonlinear,
)
from spdefenics.stepping.algebra import State, Sum
from spdefenics.stepping.system import System

_MOST_CORRECTORS = 12
_SETTLED, _ROUNDING = 1e-5, 1e-13  # a corrector's change, beside the step's and beside the state
_LEAST_WEIGHT = 0.1  # of the noise's terms of second order, below which they are left out


class FastStep(NamedTuple):
    """The `operations` take `s.u` one step further. They solve with `left`, M + `gamma` kA.

    If the equation is not linear, they leave the state before the step in `old`, and in
    `predictor` the guess of the new state that the last corrector improved.
    """

    operations: list[Operation]
    left: Sum
    gamma: float
    old: State | None = None
    predictor: State | None = None


def fast_step(s: System, k: float) -> FastStep:
    """Bind the step."""
    states, inner = functools.cache(lambda name: s.scratch()), s.discrete.inner_steps
    is_limited = s.discrete.is_limited  # only Heun's stages keep a limiter's range
    if s.problem.drivers or inner.keeps_waves or is_limited:
        before, noise = _noise(s, k, states)
        left, damped = _left(s, k, states), DAMPED_TRAPEZOIDAL
        iterates = (inner.keeps_waves or inner.are_long) and is_nonlinear(s) and not is_limited
        step = _iterated if iterates else _trapezoidal
        operations = step(s, k, states, noise)
    else:
        s.discrete.measures.add("L-stable steps")
        before, noise, damped = [], Sum(), DAMPED_SDIRK
        left = s.mass() + SDIRK.gamma * k * s.operator(
            at=states("guess") if is_nonlinear(s) else s.u
        )
        operations = chain_step(s, k, SDIRK, states, noise)
    if inner.may_damp(k) and _is_stiff(s, k) and not is_limited:
        # What the first step leaves of a jump would change its sign in an ordinary second one.
        is_due = (
            s.data_jump if damped is DAMPED_TRAPEZOIDAL else lambda: s.data_jump() or s.step == 2
        )
        operations = [s.when(is_due, chain_step(s, k, damped, states, noise), operations)]
    if not is_nonlinear(s):
        return FastStep(before + operations, left, damped.gamma)
    operations = [s.load(s.u, states("old")), *before, *operations]
    return FastStep(operations, left, damped.gamma, states("old"), states("guess"))


def _is_stiff(s: System, k: float) -> bool:
    """Say whether a step may take more from a node than it holds."""
    loads, layout = s.discrete.loads, s.u.layout
    if loads.varying.terms:
        return True
    mass, operator = (
        abs(layout.combine(loads.matrix(roles).matrix.diagonal()))
        for roles in ({"mass": 1.0}, {"stiffness": 1.0, "transport": 1.0})
    )
    return len(layout.names) > 1 or layout.any((k * operator > 1.001 * mass).any())


def _left(s: System, k: float, states: States) -> Sum:
    return s.mass() + k / 2 * s.operator(after=k / 2, at=states("middle"))


def _halfway(s: System, k: float, states: States, total: Sum, out: State) -> list[Operation]:
    """Bind an Euler step of size k/2, from a load. Extrapolating it is Crank–Nicolson's step, in
    which no product with A can then round M away."""
    solve = s.solver(_left(s, k, states), states("rhs"), out, after={0: 0.5, k: 0.5})
    return [s.load(total, states("rhs")), solve]


def _noise(s: System, k: float, states: States) -> tuple[list[Operation], Sum]:
    """Return g ΔW, and the operations that prepare for it.

    For the weak order 2, g is taken half a step on, and the iterated integrals are added. With g
    at the old state the stationary covariance is exact instead, so the one turns into the other as
    the step outlasts the noise's own modes.
    """
    z = k * s.discrete.resolution.rates.of_noise
    weight = 1 / (1 + z * z / 4)
    if weight < _LEAST_WEIGHT or not s.expands_noise():
        return [], s.noise(s.u, after=k / 2)
    s.discrete.measures.add("noise of weak order 2")
    ahead, lost = states("ahead"), weight / (1 + z / 2)
    operations = _halfway(s, k, states, s.mass(s.u) + k / 2 * s.drift(s.u, after=k / 2), ahead)
    if weight < 1:
        operations.append(s.load((1 - weight) * s.u + weight * ahead, ahead))
    # At kλ = z, this share gives back just the variance that g loses in the half step.
    share = (lost * (1 - lost * z / 4)) ** 0.5
    iterated = share * s.iterated_noise(s.u)
    if (near := s.discrete.near_bounds) is not None:
        # A matched increment fits g at the old state, and its square has too heavy a tail.
        operations.append(s.load(iterated, states("iterated")))
        iterated = states("iterated")
        for name, old in s.u.by_unknown.items():
            operations.append(functools.partial(np.copyto, ahead[name], old, where=near))
            operations.append(functools.partial(np.copyto, iterated[name], 0.0, where=near))
    return operations, s.noise(ahead, after=k / 2) + iterated


def _trapezoidal(s: System, k: float, states: States, noise: Sum) -> list[Operation]:
    """Bind Crank–Nicolson's step, with Heun's corrector if it is not linear."""
    middle, rhs, drift = states("middle"), states("rhs"), k / 2 * s.drift(s.u, after=k / 2)
    if not is_nonlinear(s):
        total = s.mass(s.u) + noise / 2 + drift
        return [*_halfway(s, k, states, total, middle), s.load(2 * middle - s.u, s.u)]
    guess = states("guess")
    later = k / 2 * s.drift(guess, after=k / 2)
    if not s.reads_unknowns("operator"):
        # Solving for the correction alone saves three passes over the block.
        return [
            *_halfway(s, k, states, s.mass(s.u) + noise / 2 + drift, middle),
            s.load(2 * middle - s.u, guess),
            s.load(later - drift, rhs),
            s.solver(_left(s, k, states), rhs, middle, after={k: 0.0}),
            s.load(guess + middle, s.u),
        ]
    known, first = states("known"), states("drift")
    return [
        s.load(s.u, middle),
        s.load(s.mass(s.u) + noise / 2, known),
        s.load(drift, first),
        *_halfway(s, k, states, known + first, middle),
        s.load(2 * middle - s.u, guess),
        *_halfway(s, k, states, known + (first + later) / 2, middle),
        s.load(2 * middle - s.u, s.u),
    ]


def _iterated(s: System, k: float, states: States, noise: Sum) -> list[Operation]:
    """Bind Crank–Nicolson's step with correctors until they agree, since one alone would feed a
    wave, or in long steps outweigh the damping that sets a stiff mode's variance.

    Without noise that is the midpoint rule, which keeps quadratic invariants. With noise, the
    drift at the middle would feel too little of it for the weak order 2. But a wave's Stratonovich
    noise that cannot have that order is taken at the middle, with all else.
    """
    s.discrete.measures.add("iterated corrector")
    known, middle, better, guess = map(states, ("known", "middle", "stage", "guess"))
    total, extrapolate = s.mass(s.u) + noise / 2, s.load(2 * middle - s.u, guess)
    if _takes_noise_midway(s, noise):
        rates = k * s.drift(middle, after=k / 2, corrected=False) + s.noise(middle, after=k / 2)
        total, improve = s.mass(s.u), _halfway(s, k, states, known + rates / 2, better)
    elif s.problem.drivers:
        total += k / 4 * s.drift(s.u, after=k / 2)
        drift = k / 4 * s.drift(guess, after=k / 2)
        improve = [extrapolate, *_halfway(s, k, states, known + drift, better)]
    else:
        improve = _halfway(s, k, states, known + k / 2 * s.drift(middle, after=k / 2), better)
    blocks = s.u.block, middle.block, better.block
    correct = functools.partial(_correct, in_turn(improve), s.u.layout, *blocks)
    start = [s.load(total, known), s.load(s.u, middle)]
    return [*start, correct, extrapolate, s.load(2 * better - s.u, s.u)]


def _takes_noise_midway(s: System, noise: Sum) -> bool:
    is_bare = len(noise.summands) == 1 and s.discrete.near_bounds is None
    is_stratonovich = s.problem.calculus == "stratonovich" and s.reads_unknowns("noise")
    return is_bare and is_stratonovich and s.discrete.inner_steps.keeps_waves


@np.errstate(all="ignore")
def _correct(improve: Operation, layout: Layout, old: Array, guess: Array, better: Array) -> None:
    """Let `improve` make `better` from `guess`, until each sample's has settled or diverges.

    A sample's guess then stays, so that its result does not depend on the others.
    """
    improve()
    np.subtract(better, old, out=guess)
    enough = _SETTLED**2 * layout.dot(guess, guess) + _ROUNDING**2 * layout.dot(better, better)
    # Falling short shows a fixed point that repels, on which round numbers may have landed.
    guess *= 0.999
    guess += old
    active, last = np.ones(old.shape[1], bool), np.full_like(enough, np.inf)
    change = np.empty_like(old)
    for _ in range(_MOST_CORRECTORS - 1):
        improve()
        np.subtract(better, guess, out=change)
        gaps = layout.dot(change, change)
        active &= (gaps > enough).any(axis=0) & (gaps < last).any(axis=0)
        if not active.any():
            return
        last = gaps
        np.copyto(guess, better, where=active)
    improve()

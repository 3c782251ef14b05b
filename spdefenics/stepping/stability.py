"""What one step does to a small disturbance. It shows whether the explicit terms are stable."""

import math

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.level import Level

_ITERATIONS = 8
_SIZE = 0.01  # of the state: a far smaller disturbance would take a kink in f for stiffness


def amplification(level: Level, state: Array) -> float:
    """Return the factor by which the last step, without noise, multiplies the disturbance of
    `state[unknown, dof]` that grows most. It is negative if the sign flips, and 0 if unknown.

    This is power iteration in two lanes of the level's block, which it overwrites.
    """
    sizes = abs(state).max(axis=1, keepdims=True)
    sizes = _SIZE * np.where(sizes > 0, sizes, sizes.max())
    if not sizes.all():
        return 0.0
    for increment in level.increments.values():
        increment.fill(0)
    # A mode that has been growing already dominates the state, so the search starts from that.
    gap, factors = _SIZE * state / sizes, []
    for _ in range(_ITERATIONS):
        before = gap / abs(gap).max()
        for u, base, change in zip(level.u.values(), state, sizes * before, strict=True):
            u[:, 0], u[:, 1] = base, base + change
        try:
            level.advance(level.resolution.steps, 2)
        except SolveFailed:  # f need not be defined for the disturbed state
            return 0.0
        gap = np.array([u[:, 1] - u[:, 0] for u in level.u.values()]) / sizes
        if not 0 < abs(gap).max() < 1e100:
            return 0.0
        factors.append(np.linalg.norm(gap) / np.linalg.norm(before))
    return math.copysign(math.prod(factors[-4:]) ** 0.25, np.vdot(gap, before))

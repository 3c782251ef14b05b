"""Euler's scheme for a problem with bounds."""

import numpy as np

from spdefenics.blocks.block import Operation, new_block
from spdefenics.stepping.algebra import State
from spdefenics.stepping.bounds import Bounds
from spdefenics.stepping.system import System


class BoundedEuler:
    """A kick of noise that keeps the bounds, and then a lumped Euler step without noise."""

    implicit = memoryless = damps = accountable = True

    def bind(self, s: System, k: float) -> list[Operation]:
        trial, out, rhs = (s.scratch() for _ in range(3))
        rate = s.drift(trial) - s.operator(trial, at=trial)
        bounds = Bounds(s.u, s.discrete.loads, s.discrete.dirichlet, trial, rate, out)
        operations = [
            *_kick(s, k, bounds, trial),
            s.load(s.mass(s.u) + k * s.drift(s.u), rhs),
            s.solver(s.mass() + k * s.operator(), rhs, s.u),
        ]
        s.discrete.notes[:] = bounds.warnings()
        limiters = [bounds.limiter(name, k) for name in s.problem.bounds]
        return [*operations, lambda: [limit(s.count) for limit in limiters]]


def _kick(s: System, k: float, bounds: Bounds, trial: State) -> list[Operation]:
    """Bind the noise's part of a step. A load's spread is g times the deviation of ΔW."""
    if not s.problem.drivers:
        return []
    kick, spread, part = (s.scratch() for _ in range(3))
    operations = [s.load(s.noise(s.u), kick)]
    for index, name in enumerate(s.problem.drivers):
        alone = {
            other: new_block(*s.discrete.increments[other].shape) for other in s.problem.drivers
        }
        field = s.discrete.resolution.fields[name]
        alone[name][:] = np.tile(np.sqrt(k * field.nodal_variance), field.copies)[:, None]
        bounds.require_vanishing(s.noise(trial, increments=alone))
        operations.append(s.load(s.noise(s.u, increments=alone), part if index else spread))
        if index:
            operations.append(lambda: np.hypot(spread.block, part.block, out=spread.block))
    return [*operations, *bounds.kick(kick, spread)]

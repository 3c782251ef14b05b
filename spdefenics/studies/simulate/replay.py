"""Compute one sample of a simulation again, from its seed and its index."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spdefenics.blocks.block import LANES, Array
from spdefenics.domain.domain import Domain
from spdefenics.model.problem import Problem
from spdefenics.model.settings import parse_settings
from spdefenics.planning.plan import Plan
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import alone, one_blas_thread
from spdefenics.stepping.paths import Paths
from spdefenics.studies.run import digest
from spdefenics.studies.setup import Setup, require_problem


@dataclass(frozen=True)
class Replay:
    """`domain` is the simulation's own, refined; `problem` is None for a loaded result."""

    record: Mapping[str, Any]
    domain: Domain
    problem: Problem | None = None

    def __call__(
        self, index: int, times: Sequence[float] | None, problem: Problem | None
    ) -> tuple[Array, Array]:
        """Return times, and values[unknown, time, dof]. Not collective."""
        record, stated = self.record, dict(self.record["settings"])
        if problem is not None:
            require_problem(problem)
            if digest(problem.identity()) != record["problem_identity"]:
                raise InputError("problem: it is not the one that this result was computed from.")
        problem = problem or self.problem
        if problem is None:
            problem, stated["refine"] = Problem.from_description(self.domain, record["problem"]), 0
        settings = parse_settings(problem, **stated | ({} if times is None else {"times": times}))

        with alone(), one_blas_thread():
            setup = Setup(problem, settings, quiet=True)
            solver = record["solver"]
            plan = Plan([LANES], solver["kind"] == "direct", solver["direct_eigenproblem"], 0)
            resolution = setup.resolve(settings.refine, settings.steps, plan)
            paths = Paths(problem, settings, [resolution], width=LANES)
            kept = setup.kept_steps(final=times is None)
            paths.start(index, 1)
            states = np.empty((len(problem.unknowns), len(kept), resolution.space.dofs))
            for slot, n in enumerate(kept):
                paths.advance(n, lambda n: None)
                states[:, slot] = [u[:, 0] for u in paths.levels[0].u.values()]
        return problem.T * (np.array(kept) / settings.steps), states

"""From what was stated to paths: the settings, the plan, the resolutions and their warnings."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from spdefenics.model.noise import Modes
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings, parse_settings
from spdefenics.model.time_grid import TimeGrid
from spdefenics.observers.observable import Observable
from spdefenics.planning.advice.noise import has_no_limit
from spdefenics.planning.memory import Needs, available_memory
from spdefenics.planning.method import METHOD, chosen_method
from spdefenics.planning.orders import strong_order, whole_noises
from spdefenics.planning.plan import Plan, make_plan
from spdefenics.planning.resolver import Resolver
from spdefenics.planning.review import Review
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import in_teams, no_rank_left_behind, together
from spdefenics.runtime.threads import one_blas_thread
from spdefenics.schemes.bounded_euler import BoundedEuler
from spdefenics.schemes.registry import named_scheme
from spdefenics.stepping.inner_steps import count_inner_sizes
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution


def require_problem(problem: Any) -> None:
    """Refuse a study's first argument if it is no `Problem`."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"A study takes a Problem, not a {type(problem).__name__}. Write "
            "Problem(domain, ...); for a problem file, use the spdefenics command."
        )


class Setup:
    """A problem with its final settings. Making one checks them, and does no work.

    `stated` has the keys of [run]. Given their checked values, `choose` returns those that a
    study decides itself. Where the steps are left out, `grid` is to be replaced by a chosen one.
    """

    def __init__(
        self,
        problem: Problem,
        stated: Mapping[str, Any],
        observables: Mapping[str, Observable] | None = None,
        choose: Callable[[Mapping[str, Any]], Mapping[str, Any]] = lambda checked: {},
    ) -> None:
        checked = parse_settings(problem, **stated).describe()
        checked |= choose(checked)
        checked |= chosen_method([problem], checked)
        checked["scheme"], scheme = named_scheme("run.scheme", checked["scheme"])
        if checked["plain"]:
            checked["supg"] = bool(checked["supg"])
        self.problem, self.settings = problem, Settings(**checked)
        self.scheme = (
            BoundedEuler() if problem.stepped_bounds and checked["scheme"] == "euler" else scheme
        )
        self.grid = TimeGrid.even(problem.T, self.settings.steps or 1)
        self.observables = observables or {}
        self.resolver = Resolver(problem, self.settings, self.scheme)
        self.review = Review(self.resolver)
        self.noises = self.resolver.noises
        self.measures: list[str] = []

    def require_steps(self, study: str) -> None:
        """Refuse a study that cannot choose its steps, unless they are stated."""
        self.review.offers_choice = False
        if self.settings.steps is None:
            raise InputError(
                f"run.steps: it is missing, and {study} does not choose it. State the number of "
                "time steps, such as 100."
            )

    @property
    def samples(self) -> int:
        """How many samples to run: a deterministic problem has only one."""
        return self.settings.samples if self.noises else 1

    @property
    def kept_steps(self) -> list[int]:
        """The steps nearest to `settings.times`, and the last one."""
        return sorted({self.grid.steps, *map(self.grid.nearest, self.settings.times or ())})

    @property
    def why_no_budget(self) -> str | None:
        """Why other levels cannot measure this run's error, if that is so."""
        if self.settings.ranks_per_sample > 1:
            return "ranks share the mesh"
        is_censored = self.settings.failures == "censor"
        return "other samples would fail on other levels" if is_censored else None

    def mesh_is_model(self, resolution: Resolution) -> bool:
        """Say whether a noise has no limit, and only the mesh cuts it off."""
        whole = whole_noises(self.problem, resolution)
        return any(has_no_limit(resolution.fields[name]) for name in whole)

    @functools.cached_property
    def memory(self) -> float:
        """The bytes that each rank may use. Collective on first use."""
        return available_memory(self.settings)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Collective. Arrange the ranks and threads for the methods below, and for stepping."""
        with in_teams(self.settings.ranks_per_sample), no_rank_left_behind(), one_blas_thread():
            yield

    def plan(self, needs: Needs, modes: Mapping[str, Modes] | None = None) -> Plan:
        """Collective. Return a plan, or refuse. `modes` replaces the stated truncations."""
        memory = self.memory
        with together():
            return make_plan(self.problem, self.settings, self.grid, memory, needs, modes)

    def finest(
        self,
        needs: Needs,
        *,
        grid: TimeGrid | None = None,
        modes: Mapping[str, Modes] | None = None,
        nested: bool = False,
    ) -> tuple[Plan, Resolution]:
        """Collective. Return the plan for a study's levels, and the finest of them.

        Choosing a noise's modes takes memory, and so do the modes that are chosen. So there is
        one plan to choose them, and then another. The inner steps may call for a third.
        """
        refine, plan = max(needs.refines or [self.settings.refine]), self.plan(needs, modes)
        counts = dict(modes or self.resolver.modes)
        left_out = [name for name, count in counts.items() if count is None]
        if chosen := self.resolver.choose_modes(left_out, refine, plan, nested=nested):
            plan = self.plan(needs, counts | chosen)
        grid = grid or self.grid
        resolve = functools.partial(self.resolver.resolve, refine, grid, nested=nested, modes=modes)
        finest = resolve(plan)
        if inner_sizes := count_inner_sizes(finest):
            first, plan = plan, self.plan(replace(needs, inner_sizes=inner_sizes), counts | chosen)
            finest = finest if plan.direct == first.direct else resolve(plan)
        return plan, finest

    def paths(self, levels: Sequence[Resolution], width: int, stream: int = 0) -> Paths:
        """Collective. Return a block of paths."""
        paths = Paths(self.problem, self.settings, levels, width=width, stream=stream)
        taken = {measure for level in paths.levels for measure in level.system.measures}
        if not self.settings.plain and any(o.sees_crossings for o in self.observables.values()):
            taken.add("crossings between steps")
        self.measures[:] = sorted({*self.measures, *taken})
        return paths

    def method(self) -> dict[str, Any]:
        """Return what a result records of the method. Its measures grow as paths are made."""
        return {key: getattr(self.settings, key) for key in METHOD} | {"measures": self.measures}

    def describe(self, resolution: Resolution) -> dict[str, Any]:
        """Return what a result records of the problem, the settings and a resolution."""
        problem, space, domain = self.problem, resolution.space, resolution.space.domain
        order = functools.partial(strong_order, problem, resolution.scheme)
        reports = {name: field.report.summary(order) for name, field in resolution.fields.items()}
        description = {
            "problem": problem.describe(),
            "settings": self.settings.describe()
            | {"steps": self.settings.steps or self.grid.steps},
            "method": self.method(),
            "unknowns": list(problem.unknowns),
            "dim": domain.dim,
            "cells": space.whole_cells,
            "dofs": space.layout.total * len(problem.unknowns),
            "volume": domain.volume,
            "h": domain.h,
            "T": problem.T,
            "random": bool(self.noises),
            "noise": next((reports[name] for name in problem.drivers), None),
            "noises": reports,
            "warnings": self.review.warnings,
            "unsure": self.review.unsure,
        }
        if self.settings.steps is None:
            description["time_grid"] = self.grid.runs
        if self.mesh_is_model(resolution):
            description["mesh_is_model"] = True
        if domain.ambient_dim > domain.dim:
            description["ambient_dim"] = domain.ambient_dim
        if len(domain.periods):
            description["periods"] = domain.periods.tolist()
        return description
